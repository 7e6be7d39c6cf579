import json
import os
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from rich.console import Console
from scipy import sparse

import sketchd
from sketchd.api.registry import installed
from sketchd.cli import cli
from sketchd.output.terminal import as_table
from tests.jobs import SKETCHD, command, json_lines, run_files

NORM = '[streams.a]\n[sketches.n]\nplugin = "norm"\n'


def invoke(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def config(tmp_path):
    (tmp_path / "job.toml").write_text(NORM)
    (tmp_path / "a.csv").write_text("row,col,value\n1,1,3\n1,2,four\n1,1,4\n")
    return tmp_path / "job.toml"


def test_help_loads_no_heavy_library():
    arguments = [sys.executable, "-X", "importtime", "-m", "sketchd", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert loaded.isdisjoint({"numpy", "numba", "scipy", "kafka", "pydantic", "rich"})


def test_estimates_go_to_stdout_and_rejections_to_stderr(config):
    done = command("run", config, "--file", f"a={config.with_name('a.csv')}")
    (estimate,) = json_lines(done.stdout)
    assert (estimate["result"]["value"], estimate["rejected"]) == (7, 1)
    assert "rejected line 3: field 'value' is 'four'" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run absent.toml", 2, "cannot read the config"),
        ("run job.toml --file a.csv", 2, "STREAM=PATH"),
        ("run job.toml --file a=absent.csv", 2, "does not exist"),
        ("run job.toml --file aa=a.csv", 2, "Did you mean 'a'"),
        ("run job.toml --file a=job.toml", 1, "job.toml"),
        ("snapshot show job.toml", 1, "not a sketchd snapshot"),
    ],
)
def test_a_mistake_has_its_exit_code_and_no_traceback(config, arguments, code, message):
    done = command(*arguments.split(), check=False, cwd=config.parent)
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_closed_pipe_ends_a_run_in_silence(config):
    config.write_text(NORM.replace("]", ']\ntime = "value"', 1) + 'window = { size = "1s" }')
    config.with_name("a.csv").write_text("row,col,value\n1,1,10\n1,1,20\n1,1,30\n1,1,40\n")
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        arguments = [*SKETCHD, "run", config, "--file", "a=a.csv"]
        done = subprocess.run(arguments, stdout=pipe, stderr=subprocess.PIPE, cwd=config.parent)
    assert done.returncode == 1
    assert b"Broken pipe" not in done.stderr


def test_an_estimate_of_nothing_but_rejects_says_so(config):
    config.with_name("a.jsonl").write_text('{"user": 1}\n')
    done = command("run", config, "--file", f"a={config.with_name('a.jsonl')}", check=False)
    (estimate,) = json_lines(done.stdout)
    assert done.returncode == 1
    assert "no update so far could be read" in estimate["warnings"][0]


def test_keys_cannot_drive_the_terminal(config):
    config.write_text('[streams.a]\nkey = "k"\n[sketches.n]\nplugin = "sparse_recovery"\nk = 1')
    config.with_name("a.jsonl").write_text(json.dumps({"k": "[red]\x1b[2J\n", "value": 5}))
    console = Console(width=200, no_color=True)
    with console.capture() as shown:
        console.print(as_table(run_files(config, a=config.with_name("a.jsonl")).last()))
    assert r"[red]\x1b[2J\n = 5" in shown.get()


def test_plugins_lists_every_method_and_describes_every_parameter():
    listed = {
        plugin["plugin"]: plugin["methods"] for plugin in json_lines(invoke("plugins", "--json"))
    }
    assert {name: [m["method"] for m in methods] for name, methods in listed.items()} == {
        name: list(methods) for name, methods in installed().plugins.items()
    }
    assert all(p["description"] for ms in listed.values() for m in ms for p in m["params"].values())
    assert "method two_pass" in invoke("plugins", "low_rank")


def test_plan_says_when_the_exact_data_is_smaller(config):
    config.write_text(NORM.replace('"norm"', '"low_rank"\nk = 10\nmethod = "two_pass"'))
    small = invoke("plan", config, "--rows", 600, "--cols", "a=9000", "--entries", "100,000")
    assert all(
        said in small for said in ("would be smaller", "up to 2", "lower bound", "(1 + eps)")
    )
    assert "would be smaller" not in invoke("plan", config, "--rows", "1e6", "--entries", "1e9")


@pytest.mark.parametrize(
    "type_",
    [type_ for methods in installed().plugins.values() for type_ in methods.values()],
    ids=lambda type_: f"{type_.plugin}/{type_.method}",
)
def test_planned_memory_is_within_a_fifth_of_real(config, type_):
    shape = next(
        shape for shape in ("entries", "vector", "rows", "columns") if shape in type_.accepts
    )
    stream = {"entries": "", "vector": 'key = "k"'}.get(shape, f'whole = "{shape}"')
    params = "".join(f"{name} = {json.dumps(value)}\n" for name, value in type_.example.items())
    has_baseline = type_.baseline is not sketchd.Sketch.baseline
    params += 'window = { size = "1m" }' * has_baseline
    inputs = json.dumps(["a"] * type_.arity[0])
    config.write_text(
        f'[streams.a]\n{stream}\n[sketches.n]\nplugin = "{type_.plugin}"\n'
        f'method = "{type_.method}"\ninput = {inputs}\n{params}'
    )
    cols = 1 if shape == "vector" else 40
    matrix = sparse.csr_array(np.random.default_rng(0).integers(1, 9, (2000, cols)))
    sketch = sketchd.create(
        type_.plugin, type_.method, inputs=[shape] * type_.arity[0], **type_.example
    )
    for position in range(type_.arity[0]):
        sketch.add(matrix, input=position)
    (plan,) = json_lines(invoke("plan", config, "--rows", 2000, "--cols", cols, "--json"))
    each = (plan["memory_bytes"] - plan.get("baseline_bytes", 0)) / plan["copies"]
    assert each == pytest.approx(sketch.memory(), rel=0.2)
