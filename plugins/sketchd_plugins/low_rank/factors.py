"""Tall matrices whose rows have keys, and the singular value decompositions made of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Floats, Ints, KeyedTable, KeyIndex, Mask, Projection, row_blocks

#: What is this much smaller than the largest of its kind is taken for rounding.
ROUNDING = 1e-12
#: The numbers in a matrix from which products are computed only as they are needed.
LARGE = 2**22
# U = M V / values is orthonormal to ten digits if no value is this far below the largest.
_WEAKEST = 1e-6


def svd(matrix: Floats, most: int | None = None) -> tuple[Floats, Floats, Floats]:
    """U, the singular values and V: the `most` largest of those that stand above rounding."""
    if len(matrix) > matrix.shape[1] > 0 and (found := _from_gram(matrix.T @ matrix, most)):
        values, v = found
        return matrix @ (v / values), values, v
    u, values, vt = np.linalg.svd(matrix, full_matrices=False)
    rank = np.count_nonzero(values[:most] > ROUNDING * values.max(initial=0))
    return u[:, :rank], values[:rank], vt[:rank].T


def _from_gram(gram: Floats, most: int | None) -> tuple[Floats, Floats] | None:
    """Singular values and V. It is several times faster, but squares the condition number."""
    squares, v = np.linalg.eigh(gram)
    squares, v = squares[::-1][:most], v[:, ::-1][:, :most]
    return (np.sqrt(squares), v) if squares[-1] > max(1e-6 * squares[0], 1e-280) else None


@dataclass(frozen=True, eq=False)
class Keyed:
    """A matrix with a row for each of `keys`. Any other key has a row of zeros.

    It is `stored[picks] @ turn`. A large one is left in that form, so that a basis or a factor
    takes no memory beyond that of the table it comes from.
    """

    keys: Keys
    stored: Floats
    picks: Ints | None = None
    turn: Floats | None = None

    @classmethod
    def of(cls, table: KeyedTable) -> Keyed:
        """A table's rows, less those that deleted fractions have left just short of zero."""
        return cls(*table.view()).above(ROUNDING)

    def above(self, share: float) -> Keyed:
        """The rows that hold more than this share of the largest entry."""
        sizes = self.peaks()
        return self.only(sizes > share * sizes.max(initial=0))

    def peaks(self) -> Floats:
        """Each row's largest absolute value."""
        found = [np.abs(rows).max(axis=1, initial=0) for _, rows in self._blocks()]
        return np.concatenate([np.zeros(0), *found])

    def only(self, wanted: Mask) -> Keyed:
        if wanted.all():
            return self
        picks = np.flatnonzero(wanted) if self.picks is None else self.picks[wanted]
        return self._settled(replace(self, keys=self.keys[wanted], picks=picks))

    @property
    def width(self) -> int:
        return int((self.stored if self.turn is None else self.turn).shape[1])

    @cached_property
    def rows(self) -> Floats:
        """The matrix as one array."""
        if self.picks is None or self.turn is None:
            return self._take(slice(None))
        return np.vstack([np.zeros((0, self.width)), *(rows for _, rows in self._blocks())])

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    def at(self, keys: Keys) -> Floats:
        """The rows of these keys."""
        if not len(self.keys):
            return np.zeros((len(keys), self.width))
        places = self._index.find(keys)
        rows = self._take(places)
        rows[places < 0] = 0
        return rows

    def combined(self, weights: Any, keys: Keys) -> Floats:
        """`weights @ self.at(keys)`. Turning the sums is quicker where they are fewer than keys."""
        if weights.shape[0] < len(keys) and self._unturned:
            return np.asarray(weights @ self._unturned.at(keys) @ self.turn)
        return np.asarray(weights @ self.at(keys))

    @cached_property
    def _unturned(self) -> Keyed | None:
        """None if there is no turn, or if it would magnify the rounding in sums of these rows."""
        if self.turn is None or not self.turn.size:
            return None
        plain = replace(self, turn=None)
        return plain if plain.peaks().max(initial=0) * np.linalg.norm(self.turn, 2) <= 4 else None

    def over(self, keys: Keys) -> Keyed:
        return Keyed(keys, self.at(keys))

    def __matmul__(self, other: Floats) -> Keyed:
        return self._settled(replace(self, turn=other if self.turn is None else self.turn @ other))

    def first(self, count: int) -> Keyed:
        if self.turn is None:
            return replace(self, stored=self.stored[:, :count])
        return replace(self, turn=self.turn[:, :count])

    def basis(self, most: int | None = None) -> Keyed:
        """Orthonormal columns that span these, or their `most` strongest directions."""
        return self.svd(most)[0]

    def svd(self, most: int | None = None) -> tuple[Keyed, Floats, Floats]:
        """As the function `svd`. A large matrix is read in blocks, and U is left as a product."""
        if self._is_large and len(self.keys) > self.width > 0:
            gram = sum(rows.T @ rows for _, rows in self._blocks())
            values, v = _from_gram(np.asarray(gram), most) or svd(self._triangle(), most)[1:]
            if len(values) and values[-1] > max(_WEAKEST * values[0], 1e-280):
                return self @ (v / values), values, v
        u, values, v = svd(self.rows, most)
        return Keyed(self.keys, u), values, v

    def sketched(self, projection: Projection) -> Floats:
        """SᵀM, where S is the projection and M is this matrix."""
        total = np.zeros((projection.size, self.stored.shape[1]))
        for keys, rows in replace(self, turn=None)._blocks():
            total += projection.matrix(keys).T @ rows
        return total if self.turn is None else total @ self.turn

    @property
    def _is_large(self) -> bool:
        return self.stored.size > LARGE

    def _settled(self, derived: Keyed) -> Keyed:
        return derived if self._is_large else Keyed(derived.keys, derived.rows)

    def _take(self, which: slice | Ints) -> Floats:
        rows = self.stored[which if self.picks is None else self.picks[which]]
        return rows if self.turn is None else rows @ self.turn

    def _blocks(self) -> Iterator[tuple[Keys, Floats]]:
        for block in row_blocks(len(self.keys), self.stored.shape[1]):
            yield self.keys[block], self._take(block)

    def _triangle(self) -> Floats:
        """R of the QR factorization, which has the same singular values and V."""
        factor: Any = np.zeros((0, self.width))
        for _, rows in self._blocks():
            factor = np.linalg.qr(np.vstack([factor, rows]), "r")
        return np.asarray(factor)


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
        u, values, turn = coefficients.svd(most)
        return cls(u, values, basis @ turn)

    def __len__(self) -> int:
        return len(self.values)

    def first(self, count: int) -> Factors:
        return Factors(self.u.first(count), self.values[:count], self.v.first(count))

    def transposed(self) -> Factors:
        return Factors(self.v, self.values, self.u)
