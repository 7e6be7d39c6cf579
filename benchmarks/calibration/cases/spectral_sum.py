from functools import cache, partial

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict

#: Li and Woodruff's Table 2 as printed, for c = 1.
LOSSES = {
    "l1_l2": lambda x: 2 * (np.sqrt(1 + x**2 / 2) - 1),
    "fair": lambda x: x - np.log(1 + x),
    "huber": lambda x: np.where(x <= 1, x**2 / 2, x - 0.5),
    "cauchy": lambda x: np.log(1 + x**2) / 2,
    "geman_mcclure": lambda x: x**2 / 2 / (1 + x**2),
    "welsch": lambda x: (1 - np.exp(-(x**2))) / 2,
    "tukey": lambda x: np.where(x <= 1, 1 - (1 - x**2) ** 3, 1) / 6,
}


def exact_sum(values, function="nuclear", p=1, k=None, c=1, alpha=1):
    if function in LOSSES:
        return c**2 * LOSSES[function](values / c).sum()
    if not function.startswith("shrink"):
        return np.sum(values[:k] ** p) ** (1 / p)
    x = values[values >= c * (1 + np.sqrt(alpha))] / c
    root = np.sqrt((x**2 - alpha - 1) ** 2 - 4 * alpha)
    signal = np.sqrt((x**2 - alpha - 1 + root) / 2)
    nuclear = np.maximum(signal**4 - alpha - np.sqrt(alpha) * x * signal, 0) / (x * signal**2)
    shrunk = {"shrink_frobenius": root / x, "shrink_operator": signal, "shrink_nuclear": nuclear}
    return c * shrunk[function].sum()


@cache
def spectrum(make):
    """The matrix and all its singular values, largest first."""
    matrix = make()
    whole = datasets.dense(matrix)
    symmetric = np.array_equal(whole, whole.T)
    return matrix, np.linalg.svd(whole, compute_uv=False, hermitian=symmetric)


def problem(make, options):
    matrix, values = spectrum(make)
    exact = exact_sum(values, **options)

    def judge(result):
        return Verdict(abs(result["value"] / exact - 1), result["low"] <= exact <= result["high"])

    # The better of two lazy answers: zero, and a flat spectrum with the right Frobenius norm.
    flat = np.full(len(values), np.sqrt(np.mean(values**2)))
    return Problem([matrix], judge, min(1, abs(exact_sum(flat, **options) / exact - 1)))


def bcspwr10():
    return datasets.suitesparse("bcspwr10")


def equal_values(rank, rows, cols):
    """More equal values than half the probes can span, yet too few to average out."""
    return datasets.with_spectrum(np.ones(rank), rows, cols)


def hidden_spike():
    """One value that a random start barely sees."""
    return sparse.diags_array(np.append(1.5, np.linspace(1, 0, 1499))).tocsr()


def case(name, make, cancellation=False, sweep=False, quick=False, **options):
    label = f"{name}, {options.get('function', 'nuclear')}"
    made = partial(problem, make, options)
    return Case("spectral_sum", "lanczos", label, made, options, cancellation, sweep, quick)


def cases():
    yield case("MovieLens", datasets.movielens)
    yield case("MovieLens", datasets.movielens, function="shrink_operator", c=40)
    yield case("bcspwr10", bcspwr10, function="ky_fan", k=10)
    yield case("bcspwr10", bcspwr10, function="tukey", c=1.5)
    hard = {name: partial(make, 400, 300) for name, make in datasets.HARD.items()}
    for name, make in hard.items():
        yield case(name, make)
    yield case("slow decay", hard["slow decay"], function="schatten", p=3)
    yield case("slow decay", hard["slow decay"], function="shrink_frobenius", c=0.05)
    yield case("huge row", hard["huge row"], function="tukey", c=0.1)
    yield case("ill conditioned", hard["ill conditioned"], function="schatten", p=0.5)
    yield case("ill conditioned", hard["ill conditioned"], function="huber", c=0.01)
    yield case("cancellation", hard["slow decay"], cancellation=True)
    yield case("hidden spike", hidden_spike, function="ky_fan", k=1)
    yield case("32 equal values", partial(equal_values, 32, 200, 150), sweep=True, quick=True)
