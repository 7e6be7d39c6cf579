from functools import partial

import numpy as np

from benchmarks.calibration.trial import Case, Problem, Verdict
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import UpdateBatch

# Long enough that the sketch is smaller than the vector, for p = 3 and for p = 4.
N, LONG = 300_000, 1_000_000


def problem(make, k, p):
    vector = make()
    exact = vectors.residual(vector, k, p)

    def judge(result):
        return Verdict(abs(result["value"] / exact - 1), result["low"] <= exact <= result["high"])

    return Problem([UpdateBatch.of(range(len(vector)), None, vector)], judge, trivial_error=1.0)


def cases():
    def case(name, make, k=10, p=3, n=N, **options):
        made, params = partial(problem, make, k, p), {"k": k, "p": p, "n": n}
        return Case("lp_residual", "countsketch", f"{name}, p = {p}", made, params, **options)

    yield case("MovieLens", vectors.film_ratings, n=10_000)
    yield case("KOS", vectors.word_counts, p=4, n=10_000)
    yield case("Zipf", partial(vectors.power_law, N, 1))
    yield case("Zipf", partial(vectors.power_law, LONG, 1), p=4, n=LONG)
    yield case("slow decay", partial(vectors.power_law, N, 1 / 3))
    yield case("flat", partial(np.ones, N), k=0, sweep=True)
    yield case("flat tail", partial(vectors.spikes, LONG, 10, 14), p=4, n=LONG, sweep=True)
    yield case("short and flat", partial(np.ones, 12_000), n=12_000, quick=True)
    yield case("k + 1 equal keys", partial(vectors.spikes, N, 11, 67))
    yield case("one huge key", partial(vectors.one_huge, N), p=2)
    yield case("cancellation", partial(vectors.power_law, 100_000, 0.5), p=2, cancellation=True)
