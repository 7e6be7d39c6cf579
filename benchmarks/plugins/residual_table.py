"""Table 1 of Li, Lin and Woodruff 2024, beside the corrected value from the same sketches."""

import argparse
import sys
import time
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.residual import spectrum

DATA = {"MovieLens": datasets.movielens, "KOS": datasets.kos}
RANKS = (5, 10, 20)
#: The paper's mean relative errors at each rank. Its "Ours" is osnap, and "AN13" is gaussian.
PAPER = {
    ("osnap", "MovieLens", 50): (0.146, 0.295, 0.545),
    ("osnap", "MovieLens", 100): (0.074, 0.149, 0.292),
    ("osnap", "KOS", 50): (0.135, 0.287, 0.543),
    ("osnap", "KOS", 100): (0.068, 0.140, 0.279),
    ("gaussian", "MovieLens", 50): (0.135, 0.287, 0.541),
    ("gaussian", "MovieLens", 100): (0.070, 0.149, 0.288),
    ("gaussian", "KOS", 50): (0.141, 0.288, 0.540),
    ("gaussian", "KOS", 100): (0.067, 0.138, 0.286),
}


def timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def cell(method, name, size, k, seeds):
    """Mean errors of `uncorrected` and `value`, the share covered, and the slowest estimate."""
    matrix, values = spectrum(DATA[name])
    batch, exact = sketchd.UpdateBatch.from_matrix(matrix), np.linalg.norm(values[k:])
    runs = []
    for seed in range(seeds):
        sketch = sketchd.create("residual", method, k=k, size=size, seed=seed).add(batch)
        assert sketch.memory() == 8 * size**2
        answer, seconds = timed(sketch.estimate)
        result = answer.result
        errors = [abs(result[field] / exact - 1) for field in ("uncorrected", "value")]
        runs.append([*errors, result["low"] <= exact <= result["high"], seconds])
    return *np.mean(runs, axis=0)[:3], np.max(runs, axis=0)[3]


def nanoseconds_per_update(method, name, size):
    """With the whole matrix in one batch, which suits gaussian best."""
    batch = sketchd.UpdateBatch.from_matrix(DATA[name]())
    sketch = sketchd.create("residual", method, k=10, size=size)
    return min(timed(sketch.update, batch[:])[1] for _ in range(7)) / len(batch) * 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    threadpool_limits(1)

    print("method    data         m   k  paper  uncorrected  value  value/paper  covered")
    rows = []
    for (method, name, size), errors in PAPER.items():
        for k, paper in zip(RANKS, errors, strict=True):
            plain, value, covered, seconds = cell(method, name, size, k, seeds)
            rows.append((abs(plain - paper), value / paper, seconds))
            print(
                f"{method:9} {name:9} {size:4} {k:3} {paper:6.3f} {plain:12.3f} {value:6.3f} "
                f"{value / paper:12.2f} {covered:8.0%}"
            )

    print("\ndata         m  osnap ns  gaussian ns  ratio")
    speedups = []
    for name, size in product(DATA, (50, 100)):
        fast, slow = (nanoseconds_per_update(m, name, size) for m in ("osnap", "gaussian"))
        speedups.append(slow / fast)
        print(f"{name:9} {size:4} {fast:9.1f} {slow:12.1f} {slow / fast:6.1f}")

    gaps, shares, seconds = np.transpose(rows)
    checks = [
        ("uncorrected, furthest from the paper", gaps.max(), gaps.max() <= 0.02),
        ("value/paper, worst cell", shares.max(), shares.max() <= 0.25),
        ("value/paper, mean", shares.mean(), shares.mean() <= 0.1),
        ("slowest estimate, seconds", seconds.max(), seconds.max() < 1),
        ("least speed-up of osnap", min(speedups), min(speedups) >= 7),
    ]
    print()
    for label, figure, met in checks:
        print(f"{label}: {figure:.3f} ({'met' if met else 'MISSED'})")
    sys.exit(not all(met for *_, met in checks))
