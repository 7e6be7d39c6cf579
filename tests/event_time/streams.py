"""Timed updates, and the fresh sketches that windows of them must equal."""

from datetime import datetime

import numpy as np

import sketchd

START = 1_700_000_040_000  # A whole minute.
MINUTE = 60_000


def timed_updates(count, minutes, seed=0, start=START):
    rng = np.random.default_rng(seed)
    times = start + np.sort(rng.integers(0, minutes * MINUTE, count))
    rows, cols, values = (
        rng.integers(0, 30, count),
        rng.integers(0, 20, count),
        rng.integers(1, 9, count),
    )
    return [
        {"row": f"r{row}", "col": col, "value": value, "t": time, "site": "ab"[row % 2]}
        for row, col, value, time in zip(
            rows.tolist(), cols.tolist(), values.tolist(), times.tolist(), strict=True
        )
    ]


def span(estimate):
    return tuple(
        round(1000 * datetime.fromisoformat(estimate["window"][side]).timestamp())
        for side in ("start", "end")
    )


def within(updates, estimate):
    start, end = span(estimate)
    return [
        u
        for u in updates
        if start <= u["t"] < end and u["site"] == estimate.get("group", u["site"])
    ]


def fresh(updates, plugin="norm", weights=1.0, **params):
    columns = ([update[field] for update in updates] for field in ("row", "col", "value"))
    return sketchd.solve(plugin, sketchd.UpdateBatch.of(*columns).scaled(weights), **params).result


def finals(estimates, sketch):
    return [e for e in estimates if e["sketch"] == sketch and e["window"]["final"]]


def assert_equal_to_fresh_norms(estimates, updates):
    assert estimates
    for estimate in estimates:
        own = within(updates, estimate)
        assert estimate["updates"] == len(own)
        assert estimate["result"] == fresh(own)
