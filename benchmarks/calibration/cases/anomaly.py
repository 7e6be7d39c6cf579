"""Only a window's `total` is promised. `benchmarks.anomaly` judges the scores."""

from functools import partial

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict


def problem(make):
    matrix = make()
    exact = matrix.sum()
    return Problem([matrix], lambda result: Verdict(abs(result["total"] / exact - 1)), 1.0)


def cases():
    case = partial(Case, "anomaly", "forecast")
    coherent = partial(problem, partial(datasets.coherent, 80, 60))
    yield case("MovieLens", partial(problem, datasets.movielens))
    yield case("coherent", coherent, quick=True)
    yield case("cancellation", coherent, cancellation=True)
