"""Each matrix has its target last."""

from functools import cache, partial

import numpy as np
from scipy import linalg, sparse

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict

ROWS, FEATURES = 1000, 12


def most_filled(make, features):
    """Predict the fullest column (a film, a word) from the next fullest."""
    matrix = make()
    order = np.argsort(-(matrix != 0).sum(axis=0), kind="stable")
    return matrix[:, order[features::-1]]


def with_target(make, rows=ROWS, features=FEATURES):
    """A target that uses every direction of A equally, plus a tenth as much noise."""
    a, rng = datasets.dense(make(rows, features)), np.random.default_rng(1)
    signal, noise = np.linalg.qr(a)[0].sum(axis=1), rng.normal(size=rows)
    return np.column_stack([a, signal + 0.1 * noise * np.sqrt(features / rows)])


def one_outlier(features):
    """Each coefficient rests on one row, and the whole residual lies in another."""
    matrix = sparse.eye_array(features + 1, format="lil")
    matrix[:features, features] = 10
    return matrix.tocsr()


def heavy_tails(rows, features):
    return np.random.default_rng(2).standard_cauchy((rows, features))


def rare_levels(rows, features):
    """A one-hot code, so that every direction has its own rows, and each row little leverage."""
    return np.eye(features)[np.arange(rows) % features]


def sparse_levels(rows, features):
    return sparse.csr_array(with_target(rare_levels, rows, features))


def problem(make, full_precision):
    matrix = make()
    a, b = np.hsplit(datasets.dense(matrix).astype(np.longdouble), [-1])
    b, lengths = b[:, 0], np.linalg.norm(a, axis=0)
    _, r = linalg.qr(a.astype(float), mode="economic")
    best = np.zeros(a.shape[1], np.longdouble)
    for _ in range(4):  # Refinement in extended precision, so the judge is the more accurate.
        best += linalg.cho_solve((r, False), (a.T @ (b - a @ best)).astype(float))
    least = np.linalg.norm(b - a @ best)

    def error(x):
        if full_precision:
            return np.linalg.norm(a @ (x - best)) / (np.linalg.norm(b) + np.abs(best) @ lengths)
        return np.linalg.norm(b - a @ x) / least - 1

    def judge(result):
        if result["coefficients"] is None:
            return Verdict(np.inf)
        x = np.array([result["coefficients"][str(j)] for j in range(len(best))])
        reached = np.linalg.norm(b - a @ x)
        covered = result["low"] <= least and reached <= result["high"] if "low" in result else None
        return Verdict(float(error(x)), covered)

    return Problem([matrix], judge, trivial_error=float(error(np.zeros(len(best)))))


def inputs():
    """Name, number of features, and a function that makes the matrix."""
    yield "MovieLens", 12, partial(most_filled, datasets.movielens, 12)
    yield "KOS", 20, partial(most_filled, datasets.kos, 20)
    for name, make in {**datasets.HARD, "heavy tails": heavy_tails}.items():
        yield name, FEATURES, partial(with_target, make)
    yield "cancellation", FEATURES, partial(with_target, datasets.slow_decay)
    yield "one outlier", 60, partial(one_outlier, 60)
    yield "rare levels", 40, partial(sparse_levels, 3000, 40)


def cases():
    for name, features, make in inputs():
        make = cache(make)
        for method in ("sparse", "sign", "hadamard", "leverage", "refined", "exact"):
            full_precision = method in ("refined", "exact")
            yield Case(
                "regression",
                method,
                name,
                partial(problem, make, full_precision),
                {"target": features, "d": features},
                cancellation=name == "cancellation",
                sweep=name == "rare levels" and not full_precision,
                quick=name == "coherent",
            )
    # With few features conjugate gradients end early, whatever the preconditioner.
    wide = partial(problem, partial(sparse_levels, 6000, 120), True)
    yield Case("regression", "refined", "wide", wide, {"target": 120, "d": 120}, sweep=True)
