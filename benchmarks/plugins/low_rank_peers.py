"""low_rank beside scikit-learn's IncrementalPCA and gensim's one-pass LSI, on KOS documents.

All get k = 10 and the same chunks of documents, each in its own format, made before the clock
starts. Memory is the peak that tracemalloc sees, in a second run. Needs scikit-learn and gensim.
"""

import argparse
import time
import tracemalloc
from functools import partial

import numpy as np
from gensim.models import LsiModel
from sklearn.decomposition import IncrementalPCA
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.low_rank import optimal_error, true_error

K, CHUNK = 10, 250


def low_rank(method, batches, **params):
    sketch = sketchd.create("low_rank", method, k=K, **params)
    # A slice is a new batch, so nothing is gained from what an earlier read cached on it.
    for batch in batches:
        sketch.add(batch[:])
    passes = sketch.replay()
    try:
        while True:
            read = next(passes)
            for batch in batches:
                read(batch[:])
    except StopIteration as done:
        return done.value.result


def incremental_pca(chunks):
    model = IncrementalPCA(K)
    for chunk in chunks:
        model.partial_fit(chunk.toarray())
    return model


def lsi(chunks, words):
    model = LsiModel(num_topics=K, id2word=words, chunksize=CHUNK, onepass=True, random_seed=0)
    for chunk in chunks:
        model.add_documents(chunk)
    return model


def projection_error(matrix, v, mean=0):
    """The peers keep no U, so they are given the best one, which takes another pass."""
    centred = matrix.toarray() - mean
    return np.sqrt(np.sum(centred**2) - np.sum((centred @ np.linalg.qr(v)[0]) ** 2))


def measure(fit):
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    started = time.process_time()
    model = fit()
    return model, time.process_time() - started, peak


def kos_chunks():
    """The same chunks as SciPy matrices, as batches and as gensim's documents, and its words."""
    matrix = datasets.kos()
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    groups = [order[start : start + CHUNK] for start in range(0, len(order), CHUNK)]
    chunks = [matrix[group] for group in groups]
    batches = list(map(sketchd.UpdateBatch.from_matrix, chunks, groups))
    documents = [
        [list(zip(*row, strict=True)) for row in zip(lil.rows, lil.data, strict=True)]
        for lil in (chunk.tolil() for chunk in chunks)
    ]
    return chunks, batches, documents, {word: str(word) for word in range(matrix.shape[1])}


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    threadpool_limits(1)
    matrix = datasets.kos()
    chunks, batches, documents, words = kos_chunks()
    contenders = {
        "gensim LSI": (
            partial(lsi, documents, words),
            lambda model: projection_error(matrix, model.projection.u),
        ),
        "IncrementalPCA": (
            partial(incremental_pca, chunks),
            lambda model: projection_error(matrix, model.components_.T, model.mean_),
        ),
    }
    for method, params in (
        ("one_pass", {"eps": 0.05}),
        ("row_wise", {"eps": 0.05}),
        ("row_wise", {"eps": 0.02}),
        ("power", {"passes": 6}),
    ):
        low_rank(method, batches[:1], **params)  # Loads the compiled code.
        fit = partial(low_rank, method, batches, **params)
        contenders[f"{method} {params}"] = fit, partial(true_error, matrix)

    best, peer = optimal_error(matrix, K), None
    for name, (fit, judge) in contenders.items():
        model, seconds, peak = measure(fit)
        peer = peer or seconds
        print(
            f"{name:<24} error {judge(model) / best:.4f}, {seconds:.2f} s "
            f"({seconds / peer:.3f} of gensim's), peak {peak / 1e6:.0f} MB",
            flush=True,
        )
