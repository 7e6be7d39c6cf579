"""AᵀB itself, from the entries that a sketch keeps during its exact start."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sketchd import Keys, SparseMatrix
from sketchd.toolkit import ARITHMETIC, Floats, Ints
from sketchd_plugins.product.factors import norm
from sketchd_plugins.product.search import FIELDS, Factored, Largest

#: Sparse multiplications: a few seconds for the whole product, and a bounded memory for a block.
MAX_WORK, _BLOCK = 3e8, 4e6


@dataclass(frozen=True)
class ExactProduct(Factored):
    """`left @ right.T`, where the factors are Aᵀ and Bᵀ as CSR arrays over the rows they share."""

    rows: Keys
    left: Any
    cols: Keys
    right: Any
    shares_all_rows: bool
    #: Up to this many entries, `whole` gives the matrix however thin its factors are.
    dense_up_to: int
    weight: float = 1.0

    @classmethod
    def of(cls, a: SparseMatrix, b: SparseMatrix, size: int) -> ExactProduct:
        """`size` is the sketch's: where that would give the matrix, so does this."""
        _, in_a, in_b = np.intersect1d(a.row_keys.ids, b.row_keys.ids, True, return_indices=True)
        left, right = a.csr()[in_a].T.tocsr(), b.csr()[in_b].T.tocsr()
        shares_all, dense_up_to = (
            len(in_a) == a.shape[0] == b.shape[0],
            size * (a.shape[1] + b.shape[1]),
        )
        return cls(a.col_keys, left, b.col_keys, right, shares_all, dense_up_to)

    def work(self) -> Floats:
        """The multiplications for each row of the product."""
        partners = np.bincount(self.right.indices, minlength=self.right.shape[1])
        return np.asarray(self.left.astype(bool) @ partners.astype(np.float64))

    def numbers(self) -> int:
        """How many `whole` gives."""
        height, width = len(self.rows), len(self.cols)
        return int(min(height * width, (height + width) * self.left.shape[1]))

    def has_equal_factors(self) -> bool:
        same_keys = np.array_equal(self.rows.ids, self.cols.ids)
        if not (same_keys and self.shares_all_rows):
            return False
        return norm((self.left - self.right).data) <= 1e-12 * norm(self.left.data)

    def lengths(self, rows: Ints) -> Floats:
        data, bounds = self.left.data, self.left.indptr
        return np.array([norm(data[bounds[row] : bounds[row + 1]]) for row in rows])

    def search(self, largest: Largest) -> None:
        transposed = self.right.T.tocsr()
        bounds = np.flatnonzero(np.diff(np.cumsum(self.work()) // _BLOCK, prepend=-1, append=-1))
        for start, end in pairwise(bounds):
            block = (self.left[start:end] @ transposed).tocoo()
            largest.offer(block.row + start, block.col, block.data)

    def whole(self) -> dict[str, Any]:
        fields: dict[str, Any] = dict.fromkeys(FIELDS)
        fields |= {"row_keys": self.rows.names(), "col_keys": self.cols.names()}
        if len(self.rows) * len(self.cols) <= max(self.numbers(), self.dense_up_to):
            return fields | {"matrix": (self.left @ self.right.T).toarray()}
        return fields | {"left": self.left.toarray(), "right": self.right.toarray()}


def error_bound(a: SparseMatrix, b: SparseMatrix) -> float:
    """Rounding in the entries, and in sums that are as long as the columns."""
    sums = ARITHMETIC + 2.0**-53 * min(a.shape[0], b.shape[0])
    first, second = a.norm() + a.rounding, b.norm() + b.rounding
    return sums * first * second + a.rounding * second + b.rounding * first
