"""The corrected residual on other matrices, at the paper's k = 10 and m = 100."""

import argparse
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets

K, SIZE = 10, 100


def low_rank(rank):
    rng = np.random.default_rng(0)
    return rng.normal(size=(400, rank)) @ rng.normal(size=(rank, 300))


def few_keys():
    """The bad case for a sparse projection: k + 1 keys carry everything."""
    return np.eye(K + 1)


MATRICES = {
    **{n: partial(datasets.suitesparse, n) for n in ("bcspwr10", "Pd", "plskz362", "ash219")},
    "identity, 1,000": partial(sparse.eye_array, 1000),
    "identity, 100,000": partial(sparse.eye_array, 100_000),
    "rank 40": partial(low_rank, 40),
    "rank 11": partial(low_rank, 11),
    "rank 10 plus noise": lambda: low_rank(10) + np.random.default_rng(1).normal(size=(400, 300)),
    "11 keys": few_keys,
}


def exact_residual(matrix):
    if min(matrix.shape) <= 1000:
        return np.linalg.norm(np.linalg.svd(datasets.dense(matrix), compute_uv=False)[K:])
    top = svds(matrix, K, return_singular_vectors=False, rng=0)
    return np.sqrt(np.sum(matrix.data**2) - np.sum(top**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="osnap")
    options = parser.parse_args()
    threadpool_limits(1)
    print("matrix              uncorrected  value  covered  warned")
    for name, make in MATRICES.items():
        matrix, runs = make(), []
        batch, exact = sketchd.UpdateBatch.from_matrix(matrix), exact_residual(matrix)
        for seed in range(options.seeds):
            answer = sketchd.solve(
                "residual", batch, method=options.method, k=K, size=SIZE, seed=seed
            )
            result = answer.result
            errors = [abs(result[field] / exact - 1) for field in ("uncorrected", "value")]
            runs.append([*errors, result["low"] <= exact <= result["high"], bool(answer.warnings)])
        plain, value, covered, warned = np.mean(runs, axis=0)
        print(f"{name:19} {plain:11.3f} {value:6.3f} {covered:8.0%} {warned:7.0%}")
