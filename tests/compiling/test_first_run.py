"""Runs whose cache of compiled code is empty."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from tests.jobs import command, eventually, json_lines, run_files

ROWS = [{"user": f"é{i % 4}", "film": i % 5, "stars": 0.1 * i} for i in range(9)]
ROWS.append({"user": "bad", "film": 1, "stars": "n/a"})
FIELDS = 'row = "user"\ncol = "film"\nvalue = "stars"\n'
SKETCHES = """
[sketches.taste]
plugin = "low_rank"
k = 2
[sketches.size]
plugin = "norm"
"""
KERNEL = """
from sketchd.toolkit import fallback, kernel

@fallback(lambda call: call.steps, lambda steps: "twin")
@kernel
def which(steps):
    return 1
"""


@pytest.fixture
def cold(tmp_path):
    """The environment."""
    return {**os.environ, "SKETCHD_COMPILE": "lazy", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}


def outcomes(estimates):
    return [(e["sketch"], e["result"], e["rejected"], e["warnings"]) for e in estimates]


@pytest.mark.parametrize(
    ("name", "query"), [("in.csv", ""), ("in.jsonl", ""), ("in.jsonl", "SELECT * FROM messages")]
)
def test_a_small_file_compiles_nothing_and_gets_the_same_answer(tmp_path, cold, name, query):
    path, data = tmp_path / "job.toml", tmp_path / name
    types = 'fields = { user = "VARCHAR", film = "BIGINT", stars = "DOUBLE" }\n'
    path.write_text(f"[streams.t]\n{FIELDS}" + f'{types}sql = "{query}"' * bool(query) + SKETCHES)
    table = [",".join(map(str, row)) for row in (ROWS[0], *map(dict.values, ROWS))]
    data.write_text("\n".join(table if name == "in.csv" else map(json.dumps, ROWS)), "utf-8")
    found = json_lines(command("run", path, "--file", f"t={data}", env=cold).stdout)
    assert not list(tmp_path.rglob("*.nbi"))
    assert outcomes(found) == outcomes(run_files(path, t=data))
    assert found[0]["updates"] == 9


def test_a_live_job_answers_while_a_child_compiles_and_takes_the_child_along(job, cold):
    job.configure(f'[streams.t]\ntopic = "$topic"\n{FIELDS}{SKETCHES}').create_topic(1)
    job.send(ROWS, compression_type="lz4")
    process = job.start(env=cold)
    process.wait_for("estimates go to")
    process.wait_for("compiling in the background")
    found = eventually(lambda: job.estimates().last("taste", updates=9))
    children = psutil.Process(process.popen.pid).children()
    process.popen.kill()
    assert "hot loops" not in process.log
    eventually(lambda: not any(map(is_alive, children)))
    assert outcomes([found]) == outcomes([job.run_to_end().last("taste")])


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def python(folder, env, code):
    (folder / "loops.py").write_text(KERNEL)
    env = {**env, "PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    command = [sys.executable, "-c", f"from loops import which\n{code}"]
    return subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True).stdout.split()


def test_a_kernel_is_compiled_once_its_calls_add_up_and_is_then_always_used(tmp_path, cold):
    assert python(tmp_path, cold, "print(*map(which, [6000, 6000, 0]))") == ["twin", "1", "1"]
    assert python(tmp_path, cold, "print(which(0))") == ["1"]


def test_code_from_the_background_takes_over_from_the_twin(tmp_path, cold):
    code = """
import time
from sketchd.compiling import background
background.start()
print(which(10**9))
while which(10**9) == "twin":
    time.sleep(0.05)
print(len(which.stats.cache_hits), len(which.stats.cache_misses))
"""
    assert python(tmp_path, cold, code) == ["twin", "1", "0"]
