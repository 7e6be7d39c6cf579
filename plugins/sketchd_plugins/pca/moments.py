"""All that `pca` keeps: exact sums while the columns are few, and then a sketch of them."""

from __future__ import annotations

from typing import Self

import numpy as np

from sketchd import Keys, State, UpdateBatch
from sketchd.toolkit import Floats, Gram, KeyedTable
from sketchd_plugins.pca.scatter import ScatterSketch

_ADVICE = "List them in the stream's `columns`, or remove `method` to sketch them"


class Moments:
    """The first and second moments of whole rows: a `Part` of a linear sketch.

    They are in `gram` for up to `narrow` columns. Beyond that they move to `sketch`, if there is
    one, and they start there if the stream has `listed` more columns than that.

    A row that arrives multiplied by m, as under decay, has the weight m², or −m² if m < 0.
    """

    def __init__(self, narrow: int, sketch: ScatterSketch | None = None, listed: int = 0) -> None:
        self.gram, self.sketch = Gram(narrow, _ADVICE), sketch
        self._starts_wide = listed > narrow
        #: For each column, its nonzero and its zero entries, less the retracted ones. Counts have
        #: no rounding, so they tell a deleted column from a small one.
        self.counts = KeyedTable(2)
        #: The sum of the squared weights, from which the degrees of freedom follow.
        self.squared_weights = 0.0

    def sketch_in_use(self) -> ScatterSketch | None:
        sketch = self.sketch
        return sketch if sketch and (self._starts_wide or not sketch.is_empty) else None

    def add(self, batch: UpdateBatch) -> None:
        _, marks = batch.lines
        if not len(marks):  # Decay has left these rows no weight.
            return
        cols, counts = _count_entries(batch)
        if self.sketch and (self.sketch_in_use() or not self.gram.fits(cols)):
            self.sketch.prune(self.counts)
            self.sketch.add(batch)
            self._fold(self.sketch)
        else:
            self.gram.add(batch)
        self.counts.add(cols, counts)
        self.squared_weights += float(np.sign(marks) @ marks**4)

    def standing(self) -> Keys:
        """The columns in which more nonzero entries were inserted than retracted, or fewer."""
        keys, counts = self.counts.items()
        return keys[counts[:, 0] != 0]

    def _fold(self, sketch: ScatterSketch) -> None:
        sketch.add_exact(self.gram)
        self.gram = Gram(self.gram.max_columns, _ADVICE)

    @property
    def nbytes(self) -> int:
        return self.gram.nbytes + self.counts.nbytes + (self.sketch.nbytes if self.sketch else 0)

    def planned_bytes(self, columns: int) -> int:
        sketch = self.sketch if columns > self.gram.max_columns else None
        return (sketch or self.gram).planned_bytes(columns) + self.counts.planned_bytes(columns)

    def __iadd__(self, other: Self) -> Self:
        is_wide = self.sketch_in_use() or other.sketch_in_use()
        if self.sketch and other.sketch and (is_wide or not self.gram.fits(other.gram.columns())):
            self.sketch.prune(self.counts)
            self.sketch += other.sketch
            self.sketch.add_exact(other.gram)
            self._fold(self.sketch)
        else:
            self.gram += other.gram
        self.counts += other.counts
        self.squared_weights += other.squared_weights
        return self

    def __imul__(self, factor: float) -> Self:
        sign = float(np.sign(factor))
        self.gram *= factor
        if self.sketch:
            self.sketch.reweigh(sign * factor**2)
        self.counts *= sign
        self.squared_weights *= sign * factor**4
        return self

    def state(self) -> State:
        return {
            "gram": self.gram.state(),
            "sketch": self.sketch.state() if self.sketch else None,
            "counts": self.counts.state(),
            "squared_weights": self.squared_weights,
        }

    def restore(self, state: State) -> None:
        self.gram.restore(state["gram"])
        if self.sketch:
            self.sketch.restore(state["sketch"])
        self.counts.restore(state["counts"])
        self.squared_weights = state["squared_weights"]


def _count_entries(batch: UpdateBatch) -> tuple[Keys, Floats]:
    """The distinct columns, and each one's nonzero and zero entries, less the retracted ones."""
    bounds, marks = batch.lines
    signs = np.sign(marks)
    if batch.table:
        cols, cells = batch.table
        zeros = (cells == 0) @ signs
        return cols, np.column_stack([signs.sum() - zeros, zeros])
    cols, codes = batch.cols.distinct
    counts = np.bincount(
        2 * codes + (batch.values == 0), signs.repeat(np.diff(bounds)), 2 * len(cols)
    )
    return cols, counts.reshape(-1, 2).astype(np.float64)
