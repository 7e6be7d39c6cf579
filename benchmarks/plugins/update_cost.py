"""What an update costs in norm, product and rank, and how that grows with keys and updates."""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from sketchd import UpdateBatch
from sketchd.toolkit import DenseSigns, SparseSigns, project_both

METHODS = {
    "norm": {"sparse": {}, "sign": {}},
    "product": {name: {} for name in ("sparse", "sign", "median", "rounded", "verified")},
    "rank": {"decide": {"k": 50}},
}
BATCH = 100_000


def nanoseconds(update, columns, repeats=5):
    """The best of a few runs, each on a new batch so that nothing is cached in it."""
    times = []
    for _ in range(repeats):
        batch, started = UpdateBatch.of(*columns), time.process_time()
        update(batch)
        times.append((time.process_time() - started) / len(batch) * 1e9)
    return min(times)


def peer(sketch):
    """The toolkit's floating-point projection that touches as many cells."""
    if sketch.plugin == "product":
        signs = DenseSigns(0, sketch.size)
        if sketch.method == "sparse":
            signs = SparseSigns(0, sketch.size, sketch.signs.nonzeros)
        return partial(signs.project_rows, into=sketch.left)
    signs = SparseSigns(0, sketch.size, 4)
    return partial(project_both, signs, signs, into=np.zeros((sketch.size, sketch.size)))


def on_movielens(plugin, method):
    users, films, ratings = datasets.movielens_ratings()
    order = np.random.default_rng(0).permutation(len(users))
    for name, rows, cols in (("users × films", users, films), ("films × users", films, users)):
        columns = rows[order], cols[order], ratings[order]
        sketch = sketchd.create(plugin, method, **METHODS[plugin][method])
        ours = nanoseconds(sketch.update, columns)
        line = f"{plugin}/{method} on MovieLens, {name}: {ours:.0f} ns"
        if plugin != "norm":
            line += f", {ours / nanoseconds(peer(sketch), columns):.2f} of the plain projection"
        print(line)


def cost(plugin, method, keys, batches):
    """Nanoseconds an update and bytes, for whole columns of a square matrix with these keys."""
    rng = np.random.default_rng(0)
    sketch, spent = sketchd.create(plugin, method, **METHODS[plugin][method]), 0.0
    cols = np.arange(BATCH) * keys // BATCH
    rows, values = rng.integers(0, keys, BATCH), rng.integers(1, 9, BATCH)
    marks = (np.diff(cols, prepend=-1) != 0).astype(float)
    for _ in range(batches):
        plain = UpdateBatch.of(rows, cols, values)
        batch, started = (
            UpdateBatch(plain.rows, plain.cols, plain.values, marks),
            time.process_time(),
        )
        sketch.update(batch)
        spent += time.process_time() - started
    return np.array([spent / (batches * BATCH) * 1e9, sketch.memory()])


def growth(plugin, method):
    cost(plugin, method, 1000, 1)  # Loads the compiled code.
    base = cost(plugin, method, 1000, 2)
    keys, updates = cost(plugin, method, 10_000, 2) / base, cost(plugin, method, 1000, 20) / base
    print(
        f"{plugin}/{method}: {base[0]:.0f} ns, {base[1]:,.0f} bytes; time and memory are "
        f"×{keys[0]:.1f} and ×{keys[1]:.1f} at 10× the keys, "
        f"×{updates[0]:.1f} and ×{updates[1]:.1f} at 10× the updates"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugins", nargs="+", choices=METHODS)
    threadpool_limits(1)
    for plugin in parser.parse_args().plugins:
        for method in METHODS[plugin]:
            if method in ("sparse", "sign", "decide"):
                on_movielens(plugin, method)
            growth(plugin, method)
