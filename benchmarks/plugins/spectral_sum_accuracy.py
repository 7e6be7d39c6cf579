"""Spectral sums at eps = 0.05 against a full SVD, with the passes and memory that they took."""

import argparse
import sys
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.spectral_sum import bcspwr10, exact_sum, spectrum

EPS = 0.05


def functions(values):
    # A corner at the median has the most singular values near it, which is hardest.
    median = float(np.median(values))
    yield {"function": "nuclear"}
    yield {"function": "ky_fan", "k": 10}
    yield {"function": "shrink_frobenius", "c": median / 2}
    yield {"function": "huber", "c": median}
    yield {"function": "tukey", "c": median}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    threadpool_limits(1)
    print("data       function          worst error  covered  most passes  peak MB  dense MB")
    worst = 0
    for name, make in {"MovieLens": datasets.movielens, "bcspwr10": bcspwr10}.items():
        matrix, values = spectrum(make)
        batch = sketchd.UpdateBatch.from_matrix(matrix)
        for options in functions(values):
            exact, results = exact_sum(values, **options), []
            for seed in range(seeds):
                if seed == seeds - 1:
                    tracemalloc.start()
                answer = sketchd.solve(
                    "spectral_sum", batch, method="lanczos", eps=EPS, seed=seed, **options
                )
                results.append(answer.result)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            error = max(abs(result["value"] / exact - 1) for result in results)
            covered = np.mean([result["low"] <= exact <= result["high"] for result in results])
            passes = max(result["passes"] for result in results)
            print(
                f"{name:10} {options['function']:17} {error:11.2%} {covered:8.0%} {passes:12} "
                f"{peak / 1e6:8.0f} {8 * np.prod(matrix.shape) / 1e6:9.0f}"
            )
            worst = max(worst, error)
    sys.exit(bool(worst > EPS))
