"""Real matrices from the folder that SKETCHD_DATA names, and generated hard ones.

They are read with NumPy and SciPy alone, so that they can judge sketchd's own readers.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
from scipy import io, sparse


class MissingDataError(Exception):
    """The public data sets are not at hand. Tests skip on it."""


def data_path(name):
    folder = os.environ.get("SKETCHD_DATA")
    if not folder:
        raise MissingDataError("SKETCHD_DATA is unset; docs/development.md lists the data sets")
    return Path(folder) / name


@cache
def movielens_ratings():
    """Columns of user, film and rating, as in the file."""
    table = np.loadtxt(data_path("movielens/ratings.csv"), delimiter=",", skiprows=1)
    return table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2]


@cache
def movielens():
    """610 users × 9,724 films, each in the order of their ids."""
    users, films, ratings = movielens_ratings()
    rows, cols = (np.unique(keys, return_inverse=True)[1] for keys in (users, films))
    return sparse.csr_array((ratings, (rows, cols)))


@cache
def kos():
    """3,430 documents × 6,906 words."""
    docs, words, counts = np.loadtxt(data_path("kos/docword.kos.txt.gz"), int, skiprows=3).T
    return sparse.csr_array((counts.astype(float), (docs - 1, words - 1)))


@cache
def suitesparse(name):
    return sparse.csr_array(io.mmread(data_path(f"suitesparse/{name}.mtx")), dtype=float)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def with_spectrum(values, rows, cols, seed=0):
    """A dense matrix with these singular values and random singular vectors."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in (rows, cols))
    return left * values @ right.T


def flat_spectrum(rows, cols, spikes=10):
    """A few spikes that hold half the energy, over a flat floor."""
    values = np.ones(min(rows, cols))
    values[:spikes] = np.sqrt((len(values) - spikes) / spikes)
    return with_spectrum(values, rows, cols)


def slow_decay(rows, cols):
    return with_spectrum(np.arange(1, min(rows, cols) + 1) ** -0.5, rows, cols)


def huge_row(rows, cols):
    matrix = slow_decay(rows, cols)
    matrix[0] *= 1000
    return matrix


def coherent(rows, cols, spikes=10):
    """A diagonal, so each direction lives on one key: the worst case for sparse projections."""
    values = np.ones(min(rows, cols))
    values[:spikes] = 100
    return sparse.diags_array(values, shape=(rows, cols)).tocsr()


def ill_conditioned(rows, cols):
    return with_spectrum(np.logspace(0, -10, min(rows, cols)), rows, cols)


HARD = {
    make.__name__.replace("_", " "): make
    for make in (flat_spectrum, slow_decay, huge_row, coherent, ill_conditioned)
}
