"""The windows that `unusual` rules find unusual: in `sketchd run`, and in a peer's scores."""

import sys
import tempfile
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from subprocess import PIPE, Popen

import msgspec
import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.rig import command
from sketchd import WindowSpan
from sketchd.baselines.score_range import ScoreRange


def unusual_windows(config, tables):
    """For each rule, their starts in epoch milliseconds. `tables` has each stream's columns."""
    found = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(config)
        arguments, log = [sys.executable, "-m", "sketchd", "run", "job.toml"], Path(folder, "log")
        for stream, columns in tables.items():
            parquet.write_table(pa.table(columns), Path(folder, f"{stream}.parquet"))
            arguments += ["--file", f"{stream}={stream}.parquet"]
        with (
            log.open("w") as errors,
            Popen(arguments, cwd=folder, stdout=PIPE, stderr=errors) as run,
        ):
            for estimate in map(msgspec.json.decode, run.stdout):
                start = datetime.fromisoformat(estimate["window"]["start"]).timestamp()
                for rule, verdict in estimate.get("unusual", {}).items():
                    found[rule] += [round(1000 * start)] * verdict["firing"]
        command.require(run.returncode == 0, log.read_text()[-2000:])
    return {rule: np.array(starts, np.int64) for rule, starts in found.items()}


def unusual_rows(scores):
    """Those that the rule for scores finds, given these scores."""
    rule, span = ScoreRange(), WindowSpan(0, 1, 1)
    ranges = (rule.observe(score, span, 1, learn=True) for score in scores.tolist())
    return np.flatnonzero(scores > [found.high if found else np.inf for found in ranges])


def runs(places, gap):
    """The first and the last of each run of places that are at most `gap` apart."""
    parts = np.split(places, np.flatnonzero(np.diff(places) > gap) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts if len(part)]
