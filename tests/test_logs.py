import os
import subprocess
import sys

from tests.jobs import command, json_lines


def test_a_run_logs_json_lines_alone_and_leaves_standard_output_to_the_estimates(tmp_path):
    (tmp_path / "job.toml").write_text('[streams.s]\nkey = "key"\n[sketches.n]\nplugin = "norm"')
    (tmp_path / "s.jsonl").write_text('{"key": "a", "value": 2}\n\x1b[2Jnot json\n')
    done = command("run", "job.toml", "--file", "s=s.jsonl", "--log-format", "json", cwd=tmp_path)
    [rejected] = [entry for entry in json_lines(done.stderr) if "line 2" in entry["message"]]
    assert rejected.keys() == {"time", "level", "logger", "thread", "message"}
    assert (rejected["level"], rejected["time"][-1]) == ("WARNING", "Z")
    assert json_lines(done.stdout)[-1]["updates"] == 1


def test_the_error_that_ends_a_command_is_an_entry_too(tmp_path):
    done = command("--log-format", "json", "plan", tmp_path / "two\nlines", check=False)
    [entry] = json_lines(done.stderr)
    assert (done.returncode, entry["level"]) == (2, "ERROR")
    assert "two\nlines" in entry["message"]


def test_so_are_pythons_warnings_and_tracebacks():
    script = (
        "import warnings; from sketchd.cli import cli, main;"
        "cli.command('crash')(lambda: warnings.warn('odd') or 1 / 0); main()"
    )
    environment = {**os.environ, "SKETCHD_LOG_FORMAT": "json"}
    done = subprocess.run(
        [sys.executable, "-c", script, "crash"], env=environment, capture_output=True, text=True
    )
    warning, crash = json_lines(done.stderr)
    assert "odd" in warning["message"]
    assert crash["exception"].endswith("ZeroDivisionError: division by zero")
