"""A pass over the data that multiplies it by a tall matrix."""

from collections.abc import Callable

import numpy as np

from sketchd import Reading, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.low_rank.factors import Keyed

_AT_ONCE = 2**21


def multiply(
    basis: Keyed, *, transposed: bool = False, also: Callable[[UpdateBatch], None] | None = None
) -> Reading[Keyed]:
    """Ask for one pass, and return AG or AᵀG. `also` is shown each batch."""
    sums = KeyedTable(basis.width + 1)

    def read(batch: UpdateBatch) -> None:
        if also:
            also(batch)
        # A batch with very many keys takes their rows of the basis in several parts.
        keys, codes = (batch.rows if transposed else batch.cols).distinct
        parts = 1 + len(keys) * basis.stored.shape[1] // _AT_ONCE
        for part in range(parts):
            add(batch if parts == 1 else batch[codes * parts // len(keys) == part])

    def add(batch: UpdateBatch) -> None:
        rows, cols, entries = batch.sparse
        if transposed:
            rows, cols, entries = cols, rows, entries.T
        turnover = np.bincount(entries.row, np.abs(entries.data), len(rows))
        sums.add(rows, np.column_stack([basis.combined(entries, cols), turnover]))

    yield read
    keys, rows = sums.items()
    product, turnover = Keyed(keys, rows[:, :-1]), rows[:, -1]
    # G is not whole numbers, so a deleted key leaves rounding, in proportion to its turnover.
    return product.only(product.peaks() > 1e-14 * turnover)
