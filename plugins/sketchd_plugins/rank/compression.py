"""A small square matrix SᵀAT over the field, which has the rank of A up to k.

Each key has a random coefficient in each of four buckets, so an update touches 16 cells at any
k. Take k independent rows of A. They stay independent if each can be given a bucket of its own,
unless the coefficients hit a root of a determinant. The same holds for the columns.
"""

from bisect import bisect_left
from functools import cache
from typing import Any, Self

import numpy as np

from sketchd import Keys, State
from sketchd.toolkit import Ints, SparseSigns, derive, kernel, leaf
from sketchd_plugins.rank.elimination import dense_rank
from sketchd_plugins.rank.field import Field, Residues, add, draw, multiply
from sketchd_plugins.rank.lanczos import sparse_rank

BUCKETS = 4


def crowding(k: int, size: int) -> float:
    """A bound on the chance that k keys cannot have a bucket each.

    By Hall's theorem, some s of them would have all their buckets among s − 1.
    """
    from scipy.special import gammaln, logsumexp

    def log_choose(n: int, r: Any) -> Any:
        return gammaln(n + 1) - gammaln(r + 1) - gammaln(n - r + 1)

    if k <= BUCKETS:
        return 0.0
    s = np.arange(BUCKETS + 1, k + 1)
    terms = log_choose(k, s) + log_choose(size, s - 1) + BUCKETS * s * np.log((s - 1) / size)
    return float(np.exp(min(logsumexp(terms), 0)))


@cache
def size_for(k: int, delta: float) -> int:
    """Rows and columns take a quarter of delta each, and the field's accidents the other half."""
    sizes = range(k + -k % BUCKETS, 2 * k + 1000, BUCKETS)
    return sizes[bisect_left(sizes, True, key=lambda size: crowding(k, size) <= delta / 4)]


class Compression:
    """The matrix SᵀAT: a `Part` of a linear sketch, though one that cannot be scaled."""

    def __init__(self, field: Field, seed: int, size: int) -> None:
        self.field, self.seed = field, seed
        self.cells = np.zeros((size, size), np.uint64)

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes

    def add(self, rows: Keys, cols: Keys, residues: Residues) -> None:
        left, right = self._spread(rows, "rows"), self._spread(cols, "cols")
        _scatter(self.field, self.cells, *left, *right, residues)

    def _spread(self, keys: Keys, side: str) -> tuple[Any, Ints, int]:
        hashing = SparseSigns(derive(self.seed, side, "buckets"), len(self.cells), BUCKETS)
        return hashing.locate(keys)[0], keys.ids, derive(self.seed, side, "coefficients")

    def rank(self, limit: int) -> int:
        """The rank, or the limit if that is smaller."""
        if 8 * np.count_nonzero(self.cells) > self.cells.size:
            return dense_rank(self.field, self.cells.copy(), limit)
        rows, cols = np.divmod(np.flatnonzero(self.cells), len(self.cells))
        return sparse_rank(self.field, self.seed, rows, cols, self.cells[rows, cols], limit)

    def __iadd__(self, other: Self) -> Self:
        self.cells += other.cells
        self.cells %= self.field.prime
        return self

    def state(self) -> State:
        return {"cells": self.cells}

    def restore(self, state: State) -> None:
        self.cells[...] = state["cells"]


@kernel
def _scatter(
    field: Field,
    cells: Residues,
    row_buckets: Any,
    rows: Ints,
    row_seed: int,
    col_buckets: Any,
    cols: Ints,
    col_seed: int,
    residues: Residues,
) -> None:
    for i in range(len(residues)):
        left = _key(row_buckets, i, row_seed, rows[i])
        right = _key(col_buckets, i, col_seed, cols[i])
        for row, coefficient in left:
            value = multiply(field, residues[i], coefficient)
            for col, weight in right:
                cells[row, col] = add(field, cells[row, col], multiply(field, value, weight))


@leaf
def _key(buckets: Any, i: int, seed: int, key: int) -> tuple[tuple[Any, np.uint64], ...]:
    # A tuple stays in registers, so no address waits on a load between the stores.
    return (
        (buckets[0, i], draw(seed, key, 0)),
        (buckets[1, i], draw(seed, key, 1)),
        (buckets[2, i], draw(seed, key, 2)),
        (buckets[3, i], draw(seed, key, 3)),
    )
