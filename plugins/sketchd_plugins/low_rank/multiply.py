"""A pass over the data that multiplies it by a tall matrix."""

from collections.abc import Callable

import numpy as np

from sketchd import Reading, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.low_rank.factors import Keyed


def multiply(
    basis: Keyed, *, transposed: bool = False, also: Callable[[UpdateBatch], None] | None = None
) -> Reading[Keyed]:
    """Ask for one pass, and return AG or AᵀG. `also` is shown each batch."""
    sums = KeyedTable(basis.width + 1)

    def read(batch: UpdateBatch) -> None:
        if also:
            also(batch)
        rows, cols, entries = batch.sparse
        if transposed:
            rows, cols, entries = cols, rows, entries.T
        turnover = np.bincount(entries.row, np.abs(entries.data), len(rows))
        sums.add(rows, np.column_stack([entries @ basis.at(cols), turnover]))

    yield read
    keys, rows = sums.items()
    product, turnover = rows[:, :-1], rows[:, -1]
    # G is not whole numbers, so a deleted key leaves rounding, in proportion to its turnover.
    live = np.abs(product).max(axis=1, initial=0) > 1e-14 * turnover
    return Keyed(keys[live], product[live])
