"""Time per update and memory, as the keys and the updates grow tenfold; and a table under churn.

The peer is SciPy's CountSketch of each batch, which has one nonzero a row and takes no keys.
"""

import argparse
import time
from functools import partial

import numpy as np
from scipy import linalg, sparse

import sketchd
from sketchd import UpdateBatch

BATCH, FEATURES = 100_000, 20


def entries(rows, updates):
    """Row and column keys are skewed, as ratings are."""
    rng = np.random.default_rng(0)
    keys = [(count * rng.random(updates) ** 3).astype(int) for count in (rows, FEATURES + 1)]
    stream = UpdateBatch.of(*keys, rng.normal(size=updates))
    return [stream[start : start + BATCH] for start in range(0, updates, BATCH)]


def whole_rows(updates):
    rng, count = np.random.default_rng(0), BATCH // (FEATURES + 1)
    return [
        UpdateBatch.from_matrix(
            rng.normal(size=(count, FEATURES + 1)), range(i * count, (i + 1) * count)
        )
        for i in range(updates // BATCH)
    ]


def nanoseconds(update, batches):
    """The best of three runs, on batches with nothing cached."""
    times = []
    for _ in range(3):
        fresh = [batch[:] for batch in batches]
        started = time.process_time()
        for batch in fresh:
            update(batch)
        times.append(time.process_time() - started)
    return 1e9 * min(times) / sum(map(len, batches))


def count_sketch(size, batch):
    rows, codes = np.unique(batch.rows.ids, return_inverse=True)
    matrix = sparse.csc_array((batch.values, (codes, batch.cols.ids)), (len(rows), FEATURES + 1))
    return linalg.clarkson_woodruff_transform(matrix, size, 0).toarray()


def speed():
    streams = {
        "entries": ("entries", entries(10**4, 2 * BATCH)),
        "10 × the row keys": ("entries", entries(10**5, 2 * BATCH)),
        "10 × the updates": ("entries", entries(10**4, 20 * BATCH)),
        "whole rows": ("rows", whole_rows(2 * BATCH)),
    }
    print("| Method |", *(f"{name} |" for name in streams), "kB |")
    create = partial(sketchd.create, "regression", "sparse", target=FEATURES, d=FEATURES)
    size = create().size
    peer = [nanoseconds(partial(count_sketch, size), batches) for _, batches in streams.values()]
    print("| SciPy's CountSketch |", *(f"{cost:.0f} ns |" for cost in peer), "|")
    for method in ("sparse", "sign", "hadamard", "leverage", "refined", "exact"):
        cells, memory = [], set()
        for (shape, batches), base in zip(streams.values(), peer, strict=True):
            if method == "exact" and shape != "rows":
                cells.append("|")
                continue
            sketch = create(method, inputs=[shape])
            cost = nanoseconds(sketch.update, batches)
            cells.append(f"{cost:.0f} ns ({cost / base:.1f}×) |")
            memory.add(round(sketch.memory() / 1000))
        print(f"| `{method}` |", *cells, *sorted(memory), "|")


def churn(rows=1000, rewrites=1000):
    """Every row is rewritten many times, and one in a million values is a slip of 10⁹."""
    rng, sketch = np.random.default_rng(0), sketchd.create("regression", "exact", target=4)
    table, gram = np.zeros((0, 5)), np.zeros((5, 5))
    for rewrite in range(rewrites):
        new = rng.normal(100, 10, (rows, 5))
        new[0, 0] *= 1e9 if rewrite % 200 == 100 else 1
        sketch.add(new).add(UpdateBatch.from_matrix(table).scaled(-1))
        gram, table = gram + new.T @ new - table.T @ table, new
    wanted = np.linalg.lstsq(table[:, :4], table[:, 4])[0]
    fits = {
        "exact": list(sketch.estimate().result["coefficients"].values()),
        "float sums": np.linalg.lstsq(gram[:4, :4], gram[:4, 4])[0],
    }
    for name, found in fits.items():
        print(f"after churn, {name}: off by {np.abs(found / wanted - 1).max():.1g}")


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    speed()
    churn()
