"""pca beside scikit-learn's IncrementalPCA and gensim's one-pass LSI, on KOS documents.

All get k = 10 and the same chunks of documents, each in its own format, made before the clock
starts. LSI does not centre, so it is judged on the uncentred matrix. Times are the least of three
runs, and include the estimate. Memory is the peak that tracemalloc sees, in a run of its own.
"""

import time
import tracemalloc
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.low_rank import optimal_error
from benchmarks.calibration.cases.pca import Truth, components_by_position
from benchmarks.plugins.low_rank_peers import K, incremental_pca, kos_chunks, lsi, projection_error


def pca(batches, **params):
    sketch = sketchd.create("pca", k=K, **params)
    # A slice is a new batch, so nothing is gained from what an earlier run cached on it.
    for batch in batches:
        sketch.add(batch[:])
    return sketch.estimate().result


def measure(fit):
    times = []
    for _ in range(3):
        cpu, wall = time.process_time(), time.perf_counter()
        model = fit()
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return model, *np.min(times, axis=0), peak


def main():
    threadpool_limits(1)
    matrix = datasets.kos()
    chunks, batches, documents, words = kos_chunks()
    truth, best = Truth(matrix, K), optimal_error(matrix, K)
    components = partial(components_by_position, cols=matrix.shape[1])

    def centred(vectors, variances):
        return 1 + truth.excess(vectors), np.abs(variances / truth.variances - 1).max()

    def uncentred(vectors):
        return projection_error(matrix, vectors.T) / best, np.nan

    contenders = {
        "gensim LSI": (partial(lsi, documents, words), lambda m: uncentred(m.projection.u.T)),
        "pca, center = false": (
            partial(pca, batches, center=False),
            lambda result: uncentred(components(result)),
        ),
        "IncrementalPCA": (
            partial(incremental_pca, chunks),
            lambda model: centred(model.components_, model.explained_variance_),
        ),
        "pca": (
            partial(pca, batches),
            lambda result: centred(components(result), result["explained_variance"]),
        ),
    }
    for name, (fit, judge) in contenders.items():
        model, cpu, wall, peak = measure(fit)
        error, variance_error = judge(model)
        variances = "" if np.isnan(variance_error) else f", variances within {variance_error:.1%}"
        print(
            f"{name:<20} error {error:.5f}, {cpu:.2f} s of CPU, {wall:.2f} s of wall time, "
            f"peak {peak / 1e6:.1f} MB{variances}",
            flush=True,
        )


if __name__ == "__main__":
    main()
