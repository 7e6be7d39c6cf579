"""Ten million updates on a million text keys, beside an exact table and Apache DataSketches.

Needs `pip install datasketches`.
"""

import argparse
import time

import numpy as np
from datasketches import frequent_items_error_type, frequent_strings_sketch
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import Keys, UpdateBatch
from sketchd.packing import pack

KEYS, UPDATES, BATCH = 1_000_000, 10_000_000, 100_000
K, P = 20, 3
NAMES = [f"user-{i}" for i in range(KEYS)]


def zipf_stream(rng):
    """Each key once, then keys drawn with chance 1/rank; in random order, with values 1 to 9."""
    chances = 1 / np.arange(1, KEYS + 1)
    drawn = rng.choice(KEYS, UPDATES - KEYS, p=chances / chances.sum())
    keys = rng.permutation(KEYS)[rng.permutation(np.append(np.arange(KEYS), drawn))]
    return keys, rng.integers(1, 10, UPDATES).astype(float)


def feed(sketch, column, keys, values):
    """Nanoseconds an update."""
    spent = 0.0
    for start in range(0, len(keys), BATCH):
        part = slice(start, start + BATCH)
        picked = Keys.concatenate([column[keys[part]]])
        batch, started = UpdateBatch.of(picked, None, values[part]), time.process_time()
        sketch.update(batch)
        spent += time.process_time() - started
    return spent / len(keys) * 1e9


def exact_bytes(vector):
    """The live keys' text and eight bytes a value, with no index or framing."""
    return sum(len(NAMES[key]) + 8 for key in np.flatnonzero(vector))


def report(label, vector, items, size):
    top = {NAMES[key] for key in np.argsort(-np.abs(vector))[:K]}
    error = vectors.recovery_error(vector, lambda name: int(name[5:]), items, K, P)
    worst = max(abs(item["value"] - vector[int(item["key"][5:])]) for item in items)
    print(
        f"{label}: {len(top & {item['key'] for item in items})} of {K}, ℓ{P} error "
        f"{1 + error:.6f} × optimal, values within {worst:.0f}, {size:,} bytes "
        f"({size / exact_bytes(vector):.1%} of exact)"
    )


def report_sketch(label, vector, sketch):
    started = time.process_time()
    answer, spent = sketch.estimate(), time.process_time() - started
    label += f" (estimate {spent * 1e3:.0f} ms, {len(answer.warnings)} warnings)"
    report(label, vector, answer.result["items"], len(pack(sketch.state())))


def frequent_items(keys, values, log_size):
    """Nanoseconds an update, through the Python binding, which takes one at a time."""
    sketch, spent = frequent_strings_sketch(log_size), 0.0
    for start in range(0, len(keys), BATCH):
        names = [NAMES[key] for key in keys[start : start + BATCH].tolist()]
        weights, started = values[start : start + BATCH].astype(int).tolist(), time.process_time()
        for name, weight in zip(names, weights, strict=True):
            sketch.update(name, weight)
        spent += time.process_time() - started
    rows = sketch.get_frequent_items(frequent_items_error_type.NO_FALSE_NEGATIVES)[:K]
    items = [{"key": name, "value": estimate} for name, estimate, _, _ in rows]
    return items, len(sketch.serialize()), spent / len(keys) * 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    threadpool_limits(1)
    rng, column = np.random.default_rng(0), Keys.of(NAMES)
    keys, values = zipf_stream(rng)
    inserted, deleted = np.bincount(keys, values), rng.random(KEYS) < 0.5
    left = np.where(deleted, 0, inserted)

    sketch = sketchd.create("sparse_recovery", "countsketch", k=K, p=P, n=KEYS)
    sketch.copy().add([1], ["loads the compiled code"]).estimate()
    ours = feed(sketch, column, keys, values)
    report_sketch(f"inserts, sparse_recovery, {ours:.0f} ns", inserted, sketch)
    for log_size in (11, 15):
        items, size, theirs = frequent_items(keys, values, log_size)
        label = f"inserts, DataSketches 2^{log_size}, {theirs:.0f} ns ({theirs / ours:.1f}× ours)"
        report(label, inserted, items, size)

    feed(sketch, column, keys[deleted[keys]], -values[deleted[keys]])
    report_sketch("half the keys deleted", left, sketch)
    sketch.scale(0.3)
    report_sketch("and scaled by 0.3", 0.3 * left, sketch)
    trivial = vectors.recovery_error(left, None, [], K, P)
    print(f"an empty list: ℓ{P} error {1 + trivial:.1f} × optimal")
    # The sketch is linear, so the totals give the state that the stream would.
    for seed in range(1, seeds):
        other = sketchd.create("sparse_recovery", "countsketch", k=K, p=P, n=KEYS, seed=seed).add(
            left, column
        )
        report_sketch(f"half the keys deleted, seed {seed}", left, other)
