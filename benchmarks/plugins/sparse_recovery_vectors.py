"""Vectors on which `sparse_recovery` and `lp_residual` are judged, and the exact answers."""

import numpy as np

from benchmarks import datasets


def film_ratings():
    """The sum of each MovieLens film's ratings."""
    return datasets.movielens().sum(axis=0)


def word_counts():
    return datasets.kos().sum(axis=0)


def power_law(n, exponent):
    """Values that fall as rank^(−exponent), with mixed signs."""
    return np.arange(1, n + 1.0) ** -exponent * np.random.default_rng(0).choice([-1, 1], n)


def spikes(n, count, height):
    """`count` keys of one height over a flat tail of ones."""
    return np.where(np.arange(n) < count, float(height), 1.0)


def one_huge(n):
    vector = power_law(n, 1)
    vector[0] = 1e12
    return vector


def residual(vector, k, p):
    """‖x − x_k‖_p."""
    return np.linalg.norm(np.sort(np.abs(vector))[: len(vector) - k], p)


def recovery_error(vector, position, items, k, p):
    """‖x − x̂‖_p over the best possible, less one. `position` maps a name to its index."""
    rest = np.array(vector, float)
    for item in items:
        rest[position(item["key"])] -= item["value"]
    return np.linalg.norm(rest, p) / residual(vector, k, p) - 1
