"""The product of two sparse sketches."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchd import Answer, SparseMatrix, UpdateBatch
from sketchd.toolkit import Floats, Ints, KeyedTable, Projection, SparseSigns, kernel
from sketchd_plugins.product.base import ZERO, Product
from sketchd_plugins.product.from_entries import MAX_WORK, ExactProduct, error_bound

U = np.uint64
# The signs of this many row keys and nonzeros are made at a time, to bound scratch memory.
_BLOCK = 1 << 22


class SparseProduct(Product):
    """AᵀB within eps‖A‖‖B‖, from a sparse projection that is quick to update.

    Clarkson and Woodruff 2009, Theorem 2.4, with about 1.5 / eps signs for each row key in place
    of `size` of them.

    >>> import numpy as np, sketchd
    >>> a, b = np.ones((50, 1)), np.outer(np.ones(50), [1, 2, -9])
    >>> result = sketchd.solve("product", a, b, method="sparse").result
    >>> result["top"][0]["col"], bool(np.linalg.norm(result["matrix"] - a.T @ b) < 50)
    ('2', True)
    """

    method = "sparse"

    def projection(self, seed: int) -> Projection:
        # Two heavy rows that collide move the estimate by 1 / nonzeros. With any constant count,
        # that exceeds a small eps far more often than delta allows.
        return GroupedSigns(seed, self.size, math.ceil(self.eps * self.size / 7.5))

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        a, b = matrices
        product = ExactProduct.of(a, b, self.size)
        warnings = [ZERO] if a.nnz and b.nnz and not product.left.nnz else []
        return self.describe(product, error_bound(a, b), warnings)

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        a, b = matrices
        # The whole product must not be much longer to publish than the sketch's factors.
        most = 4 * self.size * (a.shape[1] + b.shape[1]) if self.params.matrix else math.inf
        if a.nnz * b.shape[1] <= MAX_WORK and a.shape[1] * b.shape[1] <= most:
            return True
        product = ExactProduct.of(a, b, self.size)
        return bool(product.work().sum() <= MAX_WORK and product.numbers() <= most)


class GroupedSigns(SparseSigns):
    """Takes updates column by column: with rows this wide, cache misses are most of the cost."""

    def project_rows(self, batch: UpdateBatch, into: KeyedTable) -> None:
        step = max(1, _BLOCK // self.nonzeros)
        for start in range(0, len(batch), step):
            part = batch if len(batch) <= step else batch[start : start + step]
            (rows, row_codes), (cols, col_codes) = part.rows.distinct, part.cols.distinct
            cells, signs = (array.T.copy() for array in self.locate(rows))
            _scatter(*into.locate(cols), col_codes, row_codes, cells, signs, part.values)


@kernel
def _scatter(
    out: Floats, slots: Ints, cols: Ints, rows: Ints, cells: Any, signs: Any, values: Floats
) -> None:
    # A counting sort by column.
    ends = np.zeros(len(slots) + 1, np.int64)
    for col in cols:
        ends[col + 1] += 1
    ends = np.cumsum(ends)
    sorted_rows, sorted_values = np.empty(len(rows), np.uint32), np.empty_like(values)
    for i, col in enumerate(cols):
        sorted_rows[ends[col]], sorted_values[ends[col]] = rows[i], values[i]
        ends[col] += 1
    start = 0
    for col, slot in enumerate(slots):
        for i in range(start, ends[col]):
            row, value = sorted_rows[i], sorted_values[i]
            for j in range(cells.shape[1]):
                out[U(slot), cells[row, j]] += signs[row, j] * value
        start = ends[col]
