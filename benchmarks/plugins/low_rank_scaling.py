"""How low_rank's update time and memory grow with ten times the keys and ten times the updates.

k = 10 and eps = 0.1. The theorems say: memory in proportion to the keys and not to the updates,
and a time per update that depends on neither.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from sketchd import UpdateBatch

BATCH = 100_000
KEYS, UPDATES = 5_000, 1_000_000


def entries(keys, updates):
    rng = np.random.default_rng(0)
    for _ in range(updates // BATCH):
        yield UpdateBatch.of(*rng.integers(0, keys, (2, BATCH)), np.ones(BATCH))


def whole_rows(keys, updates):
    """The rows are as many as the keys, so more updates make them longer."""
    length = updates // keys
    marks = (np.arange(BATCH) % length == 0).astype(float)
    for number, batch in enumerate(entries(keys, updates)):
        rows = sketchd.Keys.of((number * BATCH + np.arange(BATCH)) // length)
        yield UpdateBatch(rows, batch.cols, batch.values, marks)


def movielens(repeats=20):
    users, films, ratings = datasets.movielens_ratings()
    order = np.random.default_rng(0).permutation(len(users))
    for _ in range(repeats):
        yield UpdateBatch.of(users[order], films[order], ratings[order])


def measure(method, batches):
    """Nanoseconds per update in the fastest batch, and the megabytes of state."""
    sketch, times = sketchd.create("low_rank", method, k=10), []
    for batch in batches:
        started = time.process_time()
        sketch.update(batch)
        times.append((time.process_time() - started) / len(batch))
    return f"{min(times) * 1e9:4.0f} ns {sketch.memory() / 1e6:5.1f} MB"


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    threadpool_limits(1)
    sizes = ((KEYS, UPDATES), (10 * KEYS, UPDATES), (KEYS, 10 * UPDATES))
    print(" " * 10, *(f"{keys:,} keys a side, {updates:,} updates |" for keys, updates in sizes))
    # The other methods have the first pass of one of these.
    for method in ("one_pass", "two_pass", "power", "row_wise"):
        stream = whole_rows if method == "row_wise" else entries
        print(f"{method:<10}", *(measure(method, stream(*size)) + " |" for size in sizes))
    for method in ("one_pass", "two_pass"):
        print(f"{method} on MovieLens: {measure(method, movielens())}")
