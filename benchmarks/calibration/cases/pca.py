from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict


class Truth:
    """The k largest variances of a matrix's rows, and the error that any components leave."""

    def __init__(self, matrix, k, scale=False):
        rows, cols = matrix.shape
        self.matrix = matrix if sparse.issparse(matrix) else matrix - matrix.mean(axis=0)
        self.mean = self.matrix.mean(axis=0)
        variances = (self.matrix**2).mean(axis=0) - self.mean**2
        self.scale = np.sqrt(variances) if scale else np.ones(cols)
        self.total = np.sum(variances / self.scale**2) * rows / (rows - 1)
        if sparse.issparse(matrix):
            covariance = LinearOperator((cols, cols), lambda v: self.times(v[:, None]), dtype=float)
            self.variances = eigsh(covariance, k, v0=np.cos(np.arange(cols)))[0][::-1]
        else:
            values = np.linalg.svd(self.matrix / self.scale, compute_uv=False)
            self.variances = values[:k] ** 2 / (rows - 1)

    def times(self, vectors):
        rows, vectors = self.matrix.shape[0], vectors / self.scale[:, None]
        product = self.matrix.T @ (self.matrix @ vectors)
        product -= rows * np.outer(self.mean, self.mean @ vectors)
        return product / self.scale[:, None] / (rows - 1)

    def excess(self, components):
        """The error of projecting the rows on these components, over the least, less 1."""
        basis = np.linalg.qr(components.T)[0]
        left = self.total - np.sum(basis * self.times(basis))
        return np.sqrt(left / (self.total - self.variances.sum())) - 1


def components_by_position(result, cols):
    components = np.zeros((len(result["components"]), cols))
    components[:, np.array(result["col_keys"], int)] = result["components"]
    return components


@cache
def problem(make, k, scale=False):
    matrix = make()
    truth, cols = Truth(matrix, k, scale), matrix.shape[1]

    def judge(result):
        covered = (result["low"] <= truth.variances) & (truth.variances <= result["high"])
        return Verdict(truth.excess(components_by_position(result, cols)), covered.all())

    return Problem([matrix], judge, trivial_error=truth.excess(np.zeros((0, cols))))


def with_variances(variances):
    """Each direction is one column, in two rows of opposite sign."""
    diagonal = sparse.diags_array(np.sqrt(variances))
    return sparse.vstack([diagonal, -diagonal]).tocsr()


def spikes(cols, k, strength):
    return with_variances(np.r_[strength * (1 + np.arange(k) / (10 * k)), np.ones(cols - k)])


def spread_spikes(cols, k, strength):
    """Like `spikes`, in directions that every column shares."""
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(cols, k)))[0].T
    rows = sparse.vstack([np.sqrt(strength - 1) * directions, sparse.eye_array(cols)])
    return sparse.vstack([rows, -rows]).tocsr()


def large_means(rows, cols):
    matrix = datasets.slow_decay(rows, cols)
    return matrix + 1e6 * matrix.std() * np.cos(np.arange(cols))


def uneven(rows, cols, decades):
    return datasets.slow_decay(rows, cols) * np.logspace(0, decades, cols)


def steep(cols):
    return with_variances(0.9 ** np.arange(cols))


K = 4


def generated(method, rows, cols):
    case = partial(Case, "pca", method)
    for name, make in {**datasets.HARD, "large means": large_means}.items():
        if name != "coherent":
            hard = partial(problem, partial(make, rows, cols), K)
            yield case(name, hard, {"k": K}, quick=(method, name) == ("exact", "large means"))
    slow = partial(problem, partial(datasets.slow_decay, rows, cols), K)
    yield case("cancellation", slow, {"k": K}, cancellation=True)


def cases():
    yield from generated("exact", 200, 20)
    scaled = partial(problem, partial(uneven, 200, 20, 12), K, True)
    yield Case("pca", "exact", "uneven columns, scaled", scaled, {"k": K, "scale": True})

    case = partial(Case, "pca", "auto")
    yield case("MovieLens", partial(problem, datasets.movielens, 10), {"k": 10})
    yield case("KOS", partial(problem, datasets.kos, 10), {"k": 10})
    yield from generated("auto", 300, 400)
    yield case("coherent", partial(problem, partial(spikes, 2000, K, 1e4), K), {"k": K})
    yield case("steep decay", partial(problem, partial(steep, 400), K), {"k": K})
    yield case(
        "strong spikes", partial(problem, partial(spikes, 600, K, 30), K), {"k": K}, quick=True
    )
    for k, cols in ((1, 300), (10, 700), (30, 1800)):
        faint = partial(problem, partial(spread_spikes, cols, k, 2.5), k)
        yield case(f"faint spikes, k = {k}", faint, {"k": k}, sweep=k == 10)
    scaled = partial(problem, partial(uneven, 300, 400, 0.5), K, True)
    yield case("uneven columns, scaled", scaled, {"k": K, "scale": True, "size": 132})
