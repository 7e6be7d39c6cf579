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


def equal(count):
    return partial(problem, partial(np.ones, count))


def cases():
    for method in ("sparse", "sign"):
        case = partial(Case, "norm", method)
        yield case("MovieLens", partial(problem, datasets.movielens))
        yield case("KOS", partial(problem, datasets.kos))
        for name, make in datasets.HARD.items():
            hard = partial(problem, partial(make, 80, 60))
            sweep = (method, name) == ("sign", "slow decay")
            yield case(name, hard, sweep=sweep, quick=name == "coherent")
        slow = partial(problem, partial(datasets.slow_decay, 80, 60))
        yield case("cancellation", slow, cancellation=True)
        # Just under 1 / eps equal entries are the worst for `sparse`: one collision breaks it.
        for count in (2, 3, 9):
            yield case(f"{count} equal entries", equal(count))
        yield case("2 equal entries, eps 0.01", equal(2), {"eps": 0.01})
        yield case("99 equal entries, eps 0.01", equal(99), {"eps": 0.01}, sweep=True)
        yield case("9 equal entries, delta 0.01", equal(9), {"delta": 0.01})
