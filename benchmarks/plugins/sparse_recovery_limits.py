"""Where `sparse_recovery` stops naming keys, whether it says so, and what an update costs."""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import Keys, UpdateBatch

K, N, SEEDS = 20, 1_000_000, 20


def report(label, answers, wanted):
    found = [{item["key"] for item in answer.result["items"]} == wanted for answer in answers]
    silent = sum(not ok and not answer.warnings for ok, answer in zip(found, answers, strict=True))
    print(f"{label}: all {K} in {sum(found)} of {len(answers)} seeds, {silent} misses unwarned")


def faint_keys(heights, **params):
    column = Keys.of([f"user-{i}" for i in range(N)])
    heavy, flat = column[-K:], UpdateBatch.of(column, None, np.ones(N))
    tails = [
        sketchd.create("sparse_recovery", "countsketch", k=K, seed=s, **params)
        for s in range(SEEDS)
    ]
    tails = [sketch.add(flat) for sketch in tails]
    for height in heights:
        answers = [tail.copy().add(np.full(K, height - 1), heavy).estimate() for tail in tails]
        empty = vectors.recovery_error(vectors.spikes(N, K, height), None, [], K, 3)
        label = f"{tails[0].memory():,} bytes, height {height} (empty list: {1 + empty:.2f})"
        report(label, answers, set(heavy.names()))


def long_keys(length, values, **params):
    keys = [f"{i}/".ljust(length, "x") for i in range(K)]
    sketches = [
        sketchd.create("sparse_recovery", "countsketch", k=K, seed=s, **params)
        for s in range(SEEDS)
    ]
    answers = [sketch.add(values, keys).estimate() for sketch in sketches]
    kind = "equal" if np.ptp(values) == 0 else "Zipf"
    report(f"{kind} values, {length} bytes, {params}", answers, set(keys))


def update_cost():
    _, films, ratings = datasets.movielens_ratings()
    text = Keys.of([f"film-{film}" for film in films])
    for plugin in ("sparse_recovery", "lp_residual", "norm"):
        for kind, keys in (("integer", Keys.of(films)), ("text", text)):
            sketch, times = (
                sketchd.create(plugin, "sparse" if plugin == "norm" else "countsketch"),
                [],
            )
            for _ in range(7):
                batch, started = UpdateBatch.of(keys[:], None, ratings), time.process_time()
                sketch.update(batch)
                times.append((time.process_time() - started) / len(batch) * 1e9)
            print(f"{plugin} on MovieLens films, {kind} keys: {min(times):.0f} ns an update")


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    threadpool_limits(1)
    update_cost()
    faint_keys((26, 50, 70, 90))
    faint_keys((26,), size=40_000)
    for length in (100, 200, 400):
        long_keys(length, np.ones(K))
        long_keys(length, 1 / np.arange(1, K + 1))
    long_keys(400, np.ones(K), key_bytes=400)
