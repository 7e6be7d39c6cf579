from functools import partial

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict


def problem(make):
    matrix = make()
    exact = np.linalg.norm(matrix.data if sparse.issparse(matrix) else matrix)

    def judge(result):
        return Verdict(abs(result["value"] / exact - 1), result["low"] <= exact <= result["high"])

    return Problem([matrix], judge, trivial_error=1.0)


def cases():
    for method in ("sparse", "sign"):
        case = partial(Case, "norm", method)
        yield case("MovieLens", partial(problem, datasets.movielens))
        yield case("KOS", partial(problem, datasets.kos))
        for name, make in datasets.HARD.items():
            hard = partial(problem, partial(make, 80, 60))
            yield case(name, hard, sweep=name == "slow decay", quick=name == "coherent")
        slow = partial(problem, partial(datasets.slow_decay, 80, 60))
        yield case("cancellation", slow, cancellation=True)
