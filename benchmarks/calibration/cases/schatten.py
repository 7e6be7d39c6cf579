from functools import partial

import numpy as np

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict
from benchmarks.plugins import schatten_inputs as inputs

N = 10_000


def problem(make, p):
    matrix = make()
    exact = inputs.exact_norm(matrix, p)

    def judge(result):
        covered = result["low"] <= exact <= result["high"]
        return Verdict(abs((result["value"] or 0) / exact - 1), covered)

    return Problem([matrix], judge, trivial_error=1.0)


def case(method, name, make, n, p=4, **options):
    judged = partial(problem, make, p)
    return Case("schatten", method, f"{name}, p = {p}", judged, {"n": n, "p": p}, **options)


def sample_cases():
    sample = partial(case, "sample")
    for p in (4, 6):
        yield sample("bcspwr10", partial(datasets.suitesparse, "bcspwr10"), 5300, p)
        yield sample("Pd", partial(datasets.suitesparse, "Pd"), 8081, p)
        # The row is about as short as one can be and still matter.
        row = partial(inputs.hidden_blocks, N, p, 1, (1, 3), 0.7)
        yield sample("one long row", row, N, p, sweep=p == 6)
    # Every scale of row adds as much to the norm as every other.
    slow = partial(inputs.with_row_lengths, np.arange(1, N + 1) ** -0.25)
    yield sample("slow decay", slow, N)
    yield sample("flat spectrum", partial(inputs.blocks, N, 1), N)
    yield sample("blocks of 3", partial(inputs.blocks, N, 3), N, quick=True)
    yield sample("blocks of 5", partial(inputs.blocks, N, 5), N, sweep=True)
    yield sample("huge row", partial(inputs.hidden_blocks, N, 4, 1, (1, 3), 1e8), N)
    yield sample("coherent", partial(datasets.coherent, N, N), N)
    ill = partial(inputs.with_row_lengths, np.logspace(0, -10, 3000))
    yield sample("ill conditioned", ill, 3000)
    yield sample("cancellation", partial(inputs.scattered, N), N, cancellation=True)
    # Most of the norm is in cycles that are seldom drawn. The blocks are scaled to their worst.
    excused = partial(sample, warning_passes=True)
    yield excused("blocks of 8", partial(inputs.blocks, N, 8), N)
    yield excused("16 hidden blocks", partial(inputs.hidden_blocks, N, 4, 16, (2, 2), 1.5), N)
    yield excused("one hidden block", partial(inputs.hidden_blocks, N, 6, 1, (2, 2), 1.5), N, 6)


def bilinear_cases():
    bilinear = partial(case, "bilinear")
    for p in (4, 6):
        yield bilinear("MovieLens", datasets.movielens, 610, p)
        yield bilinear("identity", partial(inputs.blocks, 2000, 1), 2000, p, sweep=True)
    yield bilinear("bcspwr10", partial(datasets.suitesparse, "bcspwr10"), 5300)
    # One collision among so few keys moves the estimate a long way.
    yield bilinear("one block of 4", partial(inputs.blocks, 4, 4), 610, sweep=True)
    for name, make in datasets.HARD.items():
        yield bilinear(name, partial(make, 200, 150), 150, quick=name == "slow decay")
    slow = partial(datasets.slow_decay, 200, 150)
    yield bilinear("cancellation", slow, 150, cancellation=True)


def cases():
    return [*sample_cases(), *bilinear_cases()]
