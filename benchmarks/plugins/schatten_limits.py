"""The blocks that schatten/sample can miss, whether it then warns, and the cost of an update."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.plugins.schatten_inputs import exact_norm, hidden_blocks

N, SEEDS = 10_000, 100


def failures(name, matrix, p, method, n):
    exact, batch = exact_norm(matrix, p), sketchd.UpdateBatch.from_matrix(matrix)
    failed = unwarned = covered = 0
    for seed in range(SEEDS):
        answer = sketchd.solve("schatten", batch, method=method, p=p, n=n, seed=seed)
        wrong = abs(answer.result["value"] / exact - 1) > 0.1
        failed += wrong
        unwarned += wrong and not answer.warnings
        covered += answer.result["low"] <= exact <= answer.result["high"]
    print(
        f"{name}, p = {p}, {method}, n = {n:,}: off by over 0.1 in {failed} of {SEEDS} seeds, "
        f"{unwarned} without a warning; covered in {covered}",
        flush=True,
    )


def nanoseconds(sketch, batch):
    times = []
    for _ in range(10):
        started = time.process_time()
        sketch.update(batch)
        times.append(time.process_time() - started)
    return 1e9 * min(times) / len(batch)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    threadpool_limits(1)
    for side in (3, 4, 8):
        matrix = hidden_blocks(N, 4, 1, (side, side), 1)
        for method, n in ("sample", N), ("sample", 10 * N), ("bilinear", N):
            failures(f"a hidden block of {side} × {side}", matrix, 4, method, n)
    ratings = sketchd.UpdateBatch.of(*datasets.movielens_ratings())
    ratings = ratings[np.random.default_rng(0).permutation(len(ratings))]
    peer = nanoseconds(sketchd.create("norm", "sparse"), ratings)
    for method, n in ("sample", 10**4), ("sample", 10**6), ("bilinear", 610):
        cost = nanoseconds(sketchd.create("schatten", method, n=n), ratings)
        print(f"{method}, n = {n:,}: {cost:.0f} ns an update, {cost / peer:.1f} times norm's")
