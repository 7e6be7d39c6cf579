"""`sketchd run` on a table, as a user would start it."""

import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.rig import command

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
    #: Each window's result, by the minute since the epoch at which it starts.
    results: dict
    #: For each `unusual` rule, the starts of the windows that it found so, in epoch milliseconds.
    unusual: dict
    seconds: float
    cpu_seconds: float


def run(config, tables):
    """`tables` has each stream's columns, with `time` in milliseconds."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(config)
        options = []
        for stream, columns in tables.items():
            parquet.write_table(pa.table(columns), path := Path(folder, f"{stream}.parquet"))
            options += ["--file", f"{stream}={path}"]
        return run_config(Path(folder, "job.toml"), *options)


def run_config(config, *options):
    """Its output goes to a file, so that reading it takes nothing from the engine."""
    arguments = [sys.executable, "-m", "sketchd", "run", config, *options]
    results, unusual = {}, defaultdict(list)
    with tempfile.TemporaryFile() as output:
        started, cpu_before = time.perf_counter(), _cpu_of_children()
        done = subprocess.run(arguments, stdout=output, stderr=subprocess.PIPE, text=True)
        seconds, cpu_seconds = time.perf_counter() - started, _cpu_of_children() - cpu_before
        command.require(done.returncode == 0, done.stderr[-2000:])
        output.seek(0)
        for estimate in map(msgspec.json.decode, output):
            start = round(1000 * datetime.fromisoformat(estimate["window"]["start"]).timestamp())
            results[start // MINUTE] = estimate["result"]
            for rule, verdict in estimate.get("unusual", {}).items():
                unusual[rule] += [start] * verdict["firing"]
    starts = {rule: np.array(found, np.int64) for rule, found in unusual.items()}
    return Run(results, starts, seconds, cpu_seconds)


def _cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
