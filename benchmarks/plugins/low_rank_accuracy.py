"""Every low_rank method on real data, shuffled, among as much junk that is later deleted.

k = 10 and eps = 0.05. Errors are over the optimal one; the worst seed is shown.
"""

import argparse
import time

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.low_rank import METHODS, optimal_error, true_error
from sketchd import UpdateBatch

K, EPS, BATCH = 10, 0.05, 100_000
WHOLE = ("row_wise", "three_pass")


def junk_like(matrix, rng):
    """As many entries as the matrix has, ten times as large, a tenth of them on new keys."""
    rows, cols = (rng.integers(0, count + count // 10, matrix.nnz) for count in matrix.shape)
    return sparse.coo_array((10 * rng.permutation(matrix.data), (rows, cols)))


def entry_stream(matrix, rng):
    real, junk = (
        UpdateBatch.of(each.row, each.col, each.data)
        for each in (matrix.tocoo(), junk_like(matrix, rng))
    )
    added = UpdateBatch.concatenate([real, junk])[rng.permutation(len(real) + len(junk))]
    stream = UpdateBatch.concatenate([added, junk.scaled(-1)[rng.permutation(len(junk))]])
    return [stream[start : start + BATCH] for start in range(0, len(stream), BATCH)]


def row_stream(matrix, rng):
    """Junk rows have keys of their own, and are retracted whole."""
    junk = junk_like(matrix, rng).tocsr()
    padded = sparse.csr_array(matrix, shape=(matrix.shape[0], junk.shape[1]))
    both = sparse.vstack([padded, junk]).tocsr()

    def batches(keys):
        groups = np.array_split(rng.permutation(keys), 8)
        return [UpdateBatch.from_matrix(both[group], group) for group in groups]

    keys = np.arange(both.shape[0])
    return batches(keys) + [batch.scaled(-1) for batch in batches(keys[matrix.shape[0] :])]


def run(method, matrix, stream, seed):
    options = {"passes": 6} if method == "power" else {}
    started = time.process_time()
    sketch = sketchd.create("low_rank", method, seed=seed, k=K, eps=EPS, **options)
    for batch in stream:
        sketch.add(batch)
    answer = sketchd.finish(sketch, *stream)
    seconds = time.process_time() - started
    assert not answer.warnings, answer.warnings
    error = true_error(matrix, answer.result)
    # A restored sketch holds the live keys alone; this one may not have swept out the junk yet.
    sketch.restore(sketch.state())
    return error, abs(answer.result["error"] / error - 1), sketch.memory(), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    threadpool_limits(1)
    for name, matrix in (("MovieLens", datasets.movielens()), ("KOS", datasets.kos())):
        best, rng = optimal_error(matrix, K), np.random.default_rng(0)
        zero, dense = np.linalg.norm(matrix.data) / best, 8 * np.prod(matrix.shape) / 1e6
        print(f"{name}: the zero matrix gives {zero:.3f}; the dense matrix is {dense:.0f} MB")
        entries, rows = entry_stream(matrix, rng), row_stream(matrix, rng)
        for method in METHODS:
            stream = rows if method in WHOLE else entries
            runs = np.array([run(method, matrix, stream, seed) for seed in range(seeds)])
            error, misreport, memory, _ = runs.max(axis=0)
            print(
                f"  {method:<11} error {error / best:.4f}, reported within {misreport:.1%}, "
                f"state {memory / 1e6:.1f} MB, {np.median(runs[:, 3]):.2f} s",
                flush=True,
            )
