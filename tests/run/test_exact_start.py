"""The exact start through the engine, judged by NumPy."""

import json

import numpy as np
import pytest

from tests.event_time.streams import MINUTE, START, finals, timed_updates, within
from tests.jobs import run_files

STREAM = '[streams.a]\ntopic = "$topic"\ntime = "t"\n'
WINDOWED = """
[sketches.s]
plugin = "residual"
k = 2
window = { size = "2m", every = "1m" }
group_by = "site"
"""


def matrix_of(updates, weights=None):
    matrix = np.zeros((30, 20))
    for update, weight in zip(updates, weights or [1] * len(updates), strict=True):
        matrix[int(update["row"][1:]), update["col"]] += weight * update["value"]
    return matrix


def assert_windows_are_exact(estimates, updates):
    assert len(estimates) >= 4
    for estimate in estimates:
        values = np.linalg.svd(matrix_of(within(updates, estimate)), compute_uv=False)
        assert estimate["result"]["value"] == pytest.approx(np.linalg.norm(values[2:]), rel=1e-12)
        assert estimate["guarantee"]["basis"] == "exact" and estimate["memory_bytes"] < 10_000


def on_file(folder, sketch, updates):
    (folder / "job.toml").write_text(f'[streams.a]\ntime = "t"\n{sketch}')
    (folder / "a.jsonl").write_text("".join(f"{json.dumps(update)}\n" for update in updates))
    return run_files(folder / "job.toml", a=folder / "a.jsonl")


def test_windows_and_groups(tmp_path):
    updates = timed_updates(1000, minutes=5)
    assert_windows_are_exact(on_file(tmp_path, WINDOWED, updates), updates)


def test_decay(tmp_path):
    updates = timed_updates(1000, minutes=5)
    updates += [{**updates[-1], "value": 0}]  # The clock trusts a time once it has seen it twice.
    estimate = on_file(tmp_path, '[sketches.s]\nplugin = "norm"\nhalf_life = "1m"', updates)[-1]
    weights = [2 ** ((update["t"] - updates[-1]["t"]) / MINUTE) for update in updates]
    truth, result = np.linalg.norm(matrix_of(updates, weights)), estimate["result"]
    assert result["low"] <= truth <= result["high"] < result["low"] * (1 + 1e-12)


def test_a_restart_goes_on_exact_and_then_folds_into_the_named_sketch(tmp_path):
    sketches = """
        [sketches.default]
        plugin = "norm"
        [sketches.named]
        plugin = "norm"
        method = "sparse"
        [state]
        dir = "state"
    """
    updates = [{"row": i, "col": i % 7, "value": i % 9 + 1, "t": START} for i in range(5000)]
    for count, basis in (100, "exact"), (300, "exact"), (5000, "proved"):
        estimates = on_file(tmp_path, sketches, updates[:count])
        default, named = estimates.last("default"), estimates.last("named")
        assert (default["updates"], default["guarantee"]["basis"]) == (count, basis)
        truth = np.linalg.norm([update["value"] for update in updates[:count]])
        assert default["result"]["value"] == (
            truth if basis == "exact" else named["result"]["value"]
        )


def test_workers_send_their_entries_and_the_reducer_stays_exact(job):
    scale_out = '[scale_out]\nevery = "100ms"\nsession_timeout = "5m"'
    job.configure(STREAM + WINDOWED + scale_out).create_topic(1)
    updates = timed_updates(1000, minutes=5)
    for part in updates[:450], updates[450:]:
        job.send(part)
        job.run_to_end(role="worker")
    assert_windows_are_exact(finals(job.run_to_end(role="reducer"), "s"), updates)
