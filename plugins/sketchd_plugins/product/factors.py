"""A product held as two thin factors, and what can be read from it without forming it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Floats, Ints, Projection
from sketchd_plugins.product.search import FIELDS, Factored, Largest

_TILE = 256
#: The multiplications that a search for the largest entries may take: some seconds of one core.
SEARCH_BUDGET = 2 * 10**11


def norm(matrix: Floats) -> float:
    """The Frobenius norm, also where squares of the entries would overflow."""
    from scipy import linalg

    return float(linalg.norm(matrix.ravel(), check_finite=False))


@dataclass(frozen=True)
class Factors(Factored):
    """The matrix `weight * left @ right.T`, with the keys of its rows and columns."""

    rows: Keys
    left: Floats
    cols: Keys
    right: Floats
    weight: float

    def split(self, copies: int) -> list[Factors]:
        """The independent estimates of which this one is the mean."""
        pairs = zip(np.hsplit(self.left, copies), np.hsplit(self.right, copies), strict=True)
        return [Factors(self.rows, a, self.cols, b, self.weight * copies) for a, b in pairs]

    def probe(self, probes: Projection) -> Floats:
        """The transpose times a few random vectors, which has about the same norm."""
        thin: Floats = self.left.T @ probes.matrix(self.rows)
        return self.right @ (thin * (self.weight * probes.scale))

    def whole(self) -> dict[str, Any]:
        fields: dict[str, Any] = dict.fromkeys(FIELDS)
        fields |= {"row_keys": self.rows.names(), "col_keys": self.cols.names()}
        if len(self.rows) * len(self.cols) <= self.left.size + self.right.size:
            return fields | {"matrix": self.left @ self.right.T * self.weight}
        return fields | {"left": np.ascontiguousarray(self.left), "right": self.right * self.weight}

    def has_equal_factors(self) -> bool:
        if not np.array_equal(self.rows.ids, self.cols.ids):
            return False
        same = np.array_equal(self.left, self.right)
        return same or norm(self.left - self.right) <= 1e-12 * norm(self.left)

    def lengths(self, rows: Ints) -> Floats:
        return np.asarray(np.hypot.reduce(self.left[rows], axis=1, initial=0.0))

    def search(self, largest: Largest) -> None:
        """Find the entries of largest magnitude.

        No entry exceeds the product of its two factors' lengths, so tiles are multiplied in the
        order of that ceiling until none can hold a larger entry. Skewed data needs very few.
        """
        (row_tiles, row_peaks), (col_tiles, col_peaks) = _tiles(self.left), _tiles(self.right)
        ceilings, budget = np.outer(row_peaks, col_peaks), SEARCH_BUDGET
        for tile in np.argsort(-ceilings, axis=None):
            if ceilings.flat[tile] < largest.floor:
                break
            if budget <= 0:
                largest.is_complete = False
                break
            rows, cols = row_tiles[tile // len(col_tiles)], col_tiles[tile % len(col_tiles)]
            block = self.left[rows] @ self.right[cols].T
            budget -= block.size * max(self.left.shape[1], 256)
            i, j = np.nonzero(np.abs(block) >= largest.floor)
            largest.offer(rows[i], cols[j], block[i, j])


def _tiles(factor: Floats) -> tuple[list[Any], Floats]:
    """Groups of rows, longest first, and the greatest length in each group."""
    with np.errstate(over="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", factor, factor))
    # Squares leave the range of floats long before the entries do.
    extreme = ~((lengths > 1e-140) & (lengths < 1e140))
    lengths[extreme] = np.hypot.reduce(factor[extreme], axis=1, initial=0.0)
    order = np.argsort(-lengths)
    groups = [order[start : start + _TILE] for start in range(0, len(order), _TILE)]
    return groups, lengths[order[::_TILE]]
