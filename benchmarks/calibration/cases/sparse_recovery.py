from functools import partial

import numpy as np

from benchmarks.calibration.trial import Case, Problem, Verdict
from benchmarks.plugins import sparse_recovery_vectors as vectors
from sketchd import UpdateBatch

K, N = 20, 50_000


def problem(make, p=3):
    vector = make()
    batch = UpdateBatch.of([f"key-{i}" for i in range(len(vector))], None, vector)
    error_of = partial(vectors.recovery_error, vector, lambda key: int(key[4:]), k=K, p=p)

    def judge(result):
        items, bound, floor = result["items"], result["error_bound"], result["noise_floor"]
        listed, values = [int(item["key"][4:]) for item in items], [i["value"] for i in items]
        lightest = abs(values[-1]) if len(items) == K else 0
        close = np.all(np.abs(vector[listed] - values) <= bound)
        complete = np.abs(np.delete(vector, listed)).max() <= max(floor, lightest + bound)
        return Verdict(error_of(items), bool(close and complete))

    return Problem([batch], judge, trivial_error=error_of([]))


def cases():
    return [*method_cases("countsketch"), *method_cases("two_pass")]


def method_cases(method):
    def case(name, make, p=3, n=N, **options):
        made = partial(problem, make, p)
        return Case("sparse_recovery", method, name, made, {"k": K, "p": p, "n": n}, **options)

    yield case("MovieLens", vectors.film_ratings, n=10_000)
    yield case("KOS", vectors.word_counts, n=10_000, quick=True)
    yield case("Zipf", partial(vectors.power_law, N, 1))
    yield case("slow decay", partial(vectors.power_law, N, 0.5), p=4, sweep=True)
    yield case("one huge key", partial(vectors.one_huge, N))
    yield case("cancellation", partial(vectors.power_law, N, 1), cancellation=True)
    yield case("equal keys over a flat tail", partial(vectors.spikes, N, K, 28), sweep=True)
    # Keys that matter, yet are too faint to name.
    yield case("faint keys", partial(vectors.spikes, N, K, 14), warning_passes=method != "two_pass")
