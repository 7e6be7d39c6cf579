"""Tall matrices whose rows have keys, and the singular value decompositions made of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Floats, KeyedTable, KeyIndex, Projection

#: What is this much smaller than the largest of its kind is taken for rounding.
ROUNDING = 1e-12


def svd(matrix: Floats, most: int | None = None) -> tuple[Floats, Floats, Floats]:
    """U, the singular values and V: the `most` largest of those that stand above rounding."""
    if len(matrix) > matrix.shape[1] > 0:
        # The Gram matrix is several times faster, but it squares the condition number.
        squares, v = np.linalg.eigh(matrix.T @ matrix)
        squares, v = squares[::-1][:most], v[:, ::-1][:, :most]
        if squares[-1] > max(1e-6 * squares[0], 1e-280):
            values = np.sqrt(squares)
            return matrix @ (v / values), values, v
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(values[:most] > ROUNDING * values.max(initial=0))
    return u[:, :rank], values[:rank], vt[:rank].T


@dataclass(frozen=True, eq=False)
class Keyed:
    """A matrix with a row for each of `keys`. Any other key has a row of zeros."""

    keys: Keys
    rows: Floats

    @classmethod
    def of(cls, table: KeyedTable) -> Keyed:
        """A table's rows, less those that deleted fractions have left just short of zero."""
        return cls(*table.items()).above(ROUNDING)

    def above(self, share: float) -> Keyed:
        """The rows that hold more than this share of the largest entry."""
        peaks = np.maximum(self.rows.max(axis=1, initial=0), -self.rows.min(axis=1, initial=0))
        live = peaks > share * peaks.max(initial=0)
        return self if live.all() else Keyed(self.keys[live], self.rows[live])

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    def at(self, keys: Keys) -> Floats:
        """The rows of these keys."""
        if not len(self.keys):
            return np.zeros((len(keys), self.width))
        places = self._index.find(keys)
        rows = self.rows[places]
        rows[places < 0] = 0
        return rows

    def over(self, keys: Keys) -> Keyed:
        return Keyed(keys, self.at(keys))

    def __matmul__(self, other: Floats) -> Keyed:
        return Keyed(self.keys, self.rows @ other)

    def first(self, count: int) -> Keyed:
        return Keyed(self.keys, self.rows[:, :count])

    def basis(self, most: int | None = None) -> Keyed:
        """Orthonormal columns that span these, or their `most` strongest directions."""
        return Keyed(self.keys, svd(self.rows, most)[0])

    def sketched(self, projection: Projection) -> Floats:
        """SᵀM, where S is the projection and M is this matrix."""
        return np.asarray(projection.matrix(self.keys).T @ self.rows)


@dataclass(frozen=True, eq=False)
class Factors:
    """The matrix U diag(values) Vᵀ, where U and V have orthonormal columns."""

    u: Keyed
    values: Floats
    v: Keyed

    @classmethod
    def none(cls) -> Factors:
        nothing = Keyed(Keys.of([]), np.zeros((0, 0)))
        return cls(nothing, np.zeros(0), nothing)

    @classmethod
    def of(cls, coefficients: Keyed, basis: Keyed, most: int) -> Factors:
        """The `most` strongest factors of C Gᵀ, for an orthonormal G.

        With C = AG, they are the best matrix of that rank in the span of G (Lemma 4.3).
        """
        u, values, turn = svd(coefficients.rows, most)
        return cls(Keyed(coefficients.keys, u), values, basis @ turn)

    def __len__(self) -> int:
        return len(self.values)

    def first(self, count: int) -> Factors:
        return Factors(self.u.first(count), self.values[:count], self.v.first(count))

    def transposed(self) -> Factors:
        return Factors(self.v, self.values, self.u)
