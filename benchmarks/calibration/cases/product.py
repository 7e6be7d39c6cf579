from functools import partial, reduce

import numpy as np

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict

METHODS = ("sparse", "sign", "median", "rounded", "verified")
# Keeps the sketch of a 600-row input smaller than the input.
COARSE = {"eps": 0.2}


def as_array(result, shape):
    """The estimate, with each key's row and column at the position that the key names."""
    matrix = result["matrix"]
    estimate = np.zeros(shape)
    cells = np.ix_([*map(int, result["row_keys"])], [*map(int, result["col_keys"])])
    estimate[cells] = result["left"] @ result["right"].T if matrix is None else matrix
    return estimate


def problem(make):
    data = make()
    a, *rest = (datasets.dense(matrix) for matrix in data)
    b = reduce(np.matmul, rest)
    exact, unit = a.T @ b, np.linalg.norm(a) * np.linalg.norm(b)

    def judge(result):
        error = np.linalg.norm(as_array(result, exact.shape) - exact)
        return Verdict(error / unit, result["error_bound"] and error <= result["error_bound"])

    return Problem(data, judge, np.linalg.norm(exact) / unit)


def heaviest(matrix, count):
    return matrix[:, np.argsort(-matrix.power(2).sum(axis=0), kind="stable")[:count]].tocsr()


def movielens():
    """Films × the 20 heaviest users, split in two."""
    users = heaviest(datasets.movielens().T.tocsr(), 20)
    return [users[:, ::2], users[:, 1::2]]


def kos():
    return [heaviest(datasets.kos(), 20)] * 2


def chain():
    rng = np.random.default_rng(0)
    a = rng.uniform(size=(600, 2))
    return [a, rng.uniform(size=(600, 8)), rng.uniform(size=(8, 5))]


def squared(make, *shape):
    return partial(problem, lambda: [make(*shape)] * 2)


def cases():
    for method in METHODS:
        case = partial(Case, "product", method)
        yield case("MovieLens, 20 users", partial(problem, movielens))
        yield case("KOS, 20 words", partial(problem, kos))
        for name, make in datasets.HARD.items():
            yield case(name, squared(make, 600, 12), COARSE, quick=name == "huge row")
        slow = squared(datasets.slow_decay, 600, 12)
        yield case("cancellation", slow, COARSE, cancellation=True)
        # With one column there is nothing to average over, which makes it the worst.
        yield case("one column", squared(np.ones, (1500, 1)), sweep=True)
        for count in (2, 3, 4):
            yield case(f"{count} equal rows", squared(np.ones, (count, 1)))
        yield case("3 equal rows, eps 0.03", squared(np.ones, (3, 1)), {"eps": 0.03})
    yield Case("product", "sparse", "MovieLens, whole", squared(lambda: datasets.movielens().T))
    yield Case("product", "verified", "two equal columns", squared(np.ones, (600, 2)), COARSE)
    inputs = {"inputs": ["entries"] * 3}
    yield Case("product", "verified", "chain of three", partial(problem, chain), COARSE | inputs)
