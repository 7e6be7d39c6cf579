from functools import cache, partial

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict


@cache
def spectrum(make):
    matrix = make()
    if not sparse.issparse(matrix):
        return matrix, np.linalg.svd(matrix, compute_uv=False)
    squares = np.linalg.eigvalsh((matrix @ matrix.T).toarray())[::-1]
    return matrix, np.sqrt(np.maximum(squares, 0))


def problem(make, k):
    matrix, values = spectrum(make)
    exact = np.linalg.norm(values[k:])

    def judge(result):
        return Verdict(abs(result["value"] / exact - 1), result["low"] <= exact <= result["high"])

    # The better of two lazy answers: zero, and the whole norm.
    return Problem([matrix], judge, trivial_error=min(1, np.linalg.norm(values) / exact - 1))


def rank_k_plus_one(k, last, rows, cols):
    """The hard case of the paper's lower bound: the residual is one singular value among equals."""
    return datasets.with_spectrum(np.append(np.ones(k), last), rows, cols)


def cases():
    for method in ("osnap", "countsketch", "gaussian"):
        # Each generated matrix has more entries than the sketch, which is widest for countsketch.
        shape, eps = ((640, 480), 0.3) if method == "countsketch" else ((400, 300), 0.25)

        def case(name, make, k=10, eps=eps, method=method, **options):
            params = {"k": k, "eps": eps}
            return Case("residual", method, name, partial(problem, make, k), params, **options)

        yield case("MovieLens", datasets.movielens)
        yield case("KOS", datasets.kos)
        for name, make in datasets.HARD.items():
            yield case(name, partial(make, *shape))
        yield case("identity", partial(sparse.eye_array, 1000))
        yield case("cancellation", partial(datasets.slow_decay, *shape), cancellation=True)
        yield case("rank k + 1", partial(rank_k_plus_one, 10, 1, *shape), sweep=True)
        yield case("rank k + 1, small gap", partial(rank_k_plus_one, 10, 0.75, *shape))
        # Two keys that share a bucket hide the whole residual from a sparse projection.
        few = partial(sparse.eye_array, 11)
        yield case("identity of k + 1 keys", few, warning_passes=method != "gaussian")
        if method == "osnap":
            # At the eps above, ‖A‖ itself would pass for the residual of KOS.
            yield case("KOS, eps 0.15", datasets.kos, eps=0.15)
        yield case("rank 3, k = 2", partial(rank_k_plus_one, 2, 1, 240, 220), 2, 0.3, quick=True)
