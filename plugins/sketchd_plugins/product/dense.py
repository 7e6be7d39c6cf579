"""A batch's transpose times a dense matrix, at a cost per update of one row of that matrix."""

from collections.abc import Callable

from sketchd import Keys, UpdateBatch
from sketchd.toolkit import DenseSigns, Floats, Ints, KeyedTable, kernel

# Dense rows are made this many numbers at a time, so that they stay in cache.
_BLOCK = 1 << 17


def add_product(batch: UpdateBatch, dense: Callable[[Keys], Floats], into: KeyedTable) -> None:
    """`into[col] += value * dense(row)` for every update."""
    rows, cols, entries = batch.sparse
    entries, step = entries.tocsr(), max(1, _BLOCK // into.width)
    out, slots = into.locate(cols)
    targets = slots[entries.indices]
    for start in range(0, len(rows), step):
        block = dense(rows[start : start + step])
        _add_rows(out, targets, entries.data, entries.indptr[start:], block)


class DirectSigns(DenseSigns):
    """Adds straight into the table, where SciPy would fill every column for each block of rows."""

    def project_rows(self, batch: UpdateBatch, into: KeyedTable) -> None:
        add_product(batch, self.matrix, into)


@kernel
def _add_rows(out: Floats, targets: Ints, values: Floats, bounds: Ints, block: Floats) -> None:
    for row in range(len(block)):
        for i in range(bounds[row], bounds[row + 1]):
            target, value = targets[i], values[i]
            for j in range(block.shape[1]):
                out[target, j] += value * block[row, j]
