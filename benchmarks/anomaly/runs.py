"""`sketchd run` on a table, as a user would start it."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyarrow import parquet

MINUTE = 60_000
CONFIG = """
[streams.data]
time = "time"
{stream}

[sketches.watch]
plugin = "anomaly"
window = {{ size = "1m" }}
"""


class Run(NamedTuple):
    """`results` has each window's result, by the minute since the epoch at which it starts."""

    results: dict
    seconds: float
    cpu_seconds: float


def run(stream, columns):
    """`stream` is the TOML that says what to read of `columns`, whose `time` is in milliseconds."""
    with tempfile.TemporaryDirectory() as folder:
        config, data = Path(folder, "job.toml"), Path(folder, "data.parquet")
        config.write_text(CONFIG.format(stream=stream))
        parquet.write_table(pa.table(columns), data)
        return run_config(config, "--file", f"data={data}")


def run_config(config, *options):
    command = [sys.executable, "-m", "sketchd", "run", config, *options]
    started, cpu_before = time.perf_counter(), _cpu_of_children()
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    seconds, cpu_seconds = time.perf_counter() - started, _cpu_of_children() - cpu_before
    estimates = map(json.loads, output.splitlines())
    results = {_minute(estimate["window"]["start"]): estimate["result"] for estimate in estimates}
    return Run(results, seconds, cpu_seconds)


def _minute(start):
    return int(datetime.fromisoformat(start).timestamp()) // 60


def _cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
