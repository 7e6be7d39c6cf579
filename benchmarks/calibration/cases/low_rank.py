from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict

METHODS = ("one_pass", "bicriteria", "row_wise", "two_pass", "three_pass", "columns", "power")


def optimal_error(matrix, k):
    if not sparse.issparse(matrix):
        return np.linalg.norm(np.linalg.svd(matrix, compute_uv=False)[k:])
    values = svds(matrix, k, return_singular_vectors=False, random_state=0)
    return np.sqrt(np.sum(matrix.data**2) - np.sum(values**2))


def true_error(matrix, result):
    """‖A − Ã‖ for a matrix whose keys are its positions. It assumes nothing of U and V."""
    values = np.asarray(result["singular_values"])
    u, v = (np.zeros((count, len(values))) for count in matrix.shape)
    u[np.array(result["row_keys"], int)] = result["u"] * values
    v[np.array(result["col_keys"], int)] = result["v"]
    if not sparse.issparse(matrix):
        return np.linalg.norm(matrix - u @ v.T)
    cross, own = np.sum(u * (matrix @ v)), np.sum((u.T @ u) * (v.T @ v))
    return np.sqrt(np.sum(matrix.data**2) - 2 * cross + own)


@cache
def problem(make, k):
    matrix = make()
    best = optimal_error(matrix, k)

    def judge(result):
        error, reported = true_error(matrix, result), result["error"]
        return Verdict(error / best - 1, reported is not None and abs(reported / error - 1) <= 0.1)

    norm = np.linalg.norm(matrix.data if sparse.issparse(matrix) else matrix)
    return Problem([matrix], judge, trivial_error=norm / best - 1)


def wide_noise(cols, k, strength):
    """k rows, each on its own share of the columns, above an identity.

    Every column carries as much noise as any other, and no two carry the same, so a sketch or a
    sample can only average it away. Factor j has the singular value `strength` × (1 + j / 10k).
    """
    group = np.arange(cols) % k
    weights = np.sqrt(((strength * (1 + group / (10 * k))) ** 2 - 1) * k / cols)
    factors = sparse.csr_array((weights, (group, np.arange(cols))))
    return sparse.vstack([factors, sparse.eye_array(cols)]).tocsr()


K = 4
HARD = {
    "flat spectrum": partial(datasets.flat_spectrum, 400, 300, K),
    "slow decay": partial(datasets.slow_decay, 400, 300),
    "huge row": partial(datasets.huge_row, 400, 300),
    "coherent": partial(datasets.coherent, 2000, 2000, K),
    "ill conditioned": partial(datasets.ill_conditioned, 400, 300),
    "wide noise": partial(wide_noise, 2000, K, 100),
}
MORE_FACTORS = partial(wide_noise, 3000, 10, 100)
# Iteration finds strong factors at once. Its worst input has them just above the noise.
SMALL_GAP = partial(wide_noise, 400, K, 1.3)


def cases():
    for method in METHODS:
        case = partial(Case, "low_rank", method)
        yield case("MovieLens", partial(problem, datasets.movielens, 10), {"k": 10})
        yield case("KOS", partial(problem, datasets.kos, 10), {"k": 10})
        for name, make in HARD.items():
            worst = name == "wide noise"
            sweep = worst and method != "power"
            yield case(name, partial(problem, make, K), {"k": K}, sweep=sweep, quick=worst)
        wider = partial(problem, MORE_FACTORS, 10)
        yield case("wide noise, k = 10", wider, {"k": 10})
        slow = partial(problem, HARD["slow decay"], K)
        yield case("cancellation", slow, {"k": K}, cancellation=True)
    params = {"k": K, "eps": 0.002}
    yield Case("low_rank", "power", "small gap", partial(problem, SMALL_GAP, K), params, sweep=True)
