"""A product sketch in an eighth of the memory, for columns that arrive whole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sketchd import Answer, Extent, Keys, LowerBound, Shape, State, UpdateBatch
from sketchd.toolkit import Floats, KeyedTable
from sketchd_plugins.product.base import Product
from sketchd_plugins.product.factors import Factors, norm

# A dict entry, with its tuple, string, bytes and float.
_BYTES_PER_COLUMN = 220
# Unrounded sketches are made this many numbers at a time, to bound scratch memory.
_BLOCK = 1 << 22


class RoundedColumns:
    """Sketches of columns, each a peak value times a pattern of small integers.

    Rounding is not linear, but a table from (key, pattern) to the peak is: a retraction has the
    same pattern and the opposite peak. So this is a `Part` that can merge, scale and delete.
    """

    def __init__(self, width: int, dtype: type[np.int8 | np.int16]) -> None:
        self.width, self.dtype = width, dtype
        self.steps = np.iinfo(dtype).max
        self.column_bytes = width * np.dtype(dtype).itemsize + _BYTES_PER_COLUMN
        self._peaks: dict[tuple[str, bytes], float] = {}

    @property
    def nbytes(self) -> int:
        return len(self._peaks) * self.column_bytes

    def add(self, keys: Keys, sketches: Floats) -> None:
        """Round the nonzero sketches of whole columns, and keep them."""
        peaks = sketches[np.arange(len(keys)), np.abs(sketches).argmax(axis=1)]
        patterns = np.rint(sketches / peaks[:, None] * self.steps).astype(self.dtype)
        for name, pattern, peak in zip(keys.names(), patterns, peaks.tolist(), strict=True):
            self._add((name, pattern.tobytes()), peak)

    def _add(self, column: tuple[str, bytes], peak: float) -> None:
        if total := self._peaks.pop(column, 0.0) + peak:
            self._peaks[column] = total

    def items(self) -> tuple[Keys, Floats, bool]:
        """The sketch of each key, and whether its arrivals cancel so far that rounding shows."""
        state, table = self.state(), KeyedTable(self.width)
        arrivals = state["patterns"] * (state["peaks"] / self.steps)[:, None]
        table.add(Keys.of(state["keys"]), arrivals)
        keys, sketches = table.items()
        return keys, sketches, norm(arrivals) > 2 * norm(sketches)

    def __iadd__(self, other: Self) -> Self:
        for column, peak in other._peaks.items():
            self._add(column, peak)
        return self

    def __imul__(self, factor: float) -> Self:
        scaled = ((column, peak * factor) for column, peak in self._peaks.items())
        self._peaks = {column: peak for column, peak in scaled if peak}
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> RoundedColumns:
        twin = RoundedColumns(self.width, self.dtype)
        twin._peaks = self._peaks.copy()
        return twin

    def state(self) -> State:
        columns = sorted(self._peaks)
        patterns = np.frombuffer(b"".join(pattern for _, pattern in columns), self.dtype)
        return {
            "keys": [name for name, _ in columns],
            "patterns": patterns.reshape(len(columns), self.width),
            "peaks": np.array([self._peaks[column] for column in columns], np.float64),
        }

    def restore(self, state: State) -> None:
        saved = zip(state["keys"], state["patterns"], state["peaks"].tolist(), strict=True)
        self._peaks = {(name, pattern.tobytes()): peak for name, pattern, peak in saved}


class RoundedProduct(Product):
    """AᵀB within eps‖A‖‖B‖ in a byte for each number, where columns arrive whole.

    Clarkson and Woodruff 2009, Theorem 2.5: once a column is complete, its sketch can be rounded.

    >>> import numpy as np, sketchd
    >>> sketch = sketchd.create("product", "rounded")
    >>> sketch = sketch.add(np.array([[2.0]])).add(np.array([[3.0, -4.0]]), input=1)
    >>> sketch.estimate().result["matrix"].round(9).tolist()
    [[6.0, -8.0]]
    """

    method = "rounded"
    accepts = frozenset({Shape.COLUMNS})
    parts = ("a", "b")

    def create_parts(self) -> None:
        # Rounding moves a number by up to 1/254 of the peak, which must stay well below eps.
        dtype = np.int8 if self.eps >= 0.04 else np.int16
        self.a, self.b = RoundedColumns(self.size, dtype), RoundedColumns(self.size, dtype)

    def update(self, batch: UpdateBatch) -> None:
        bounds, _ = batch.lines
        count = len(bounds) - 1
        # By position rather than by key, so that a column and its retraction are rounded apart.
        numbered = replace(batch, cols=Keys.of(np.repeat(np.arange(count), np.diff(bounds))))
        step = max(1, _BLOCK // self.size)
        for first in range(0, count, step):
            exact = KeyedTable(self.size)
            block = slice(bounds[first], bounds[min(first + step, count)])
            self.signs.project_rows(numbered[block], exact)
            lines, sketches = exact.items()
            (self.b if batch.input else self.a).add(batch.cols[bounds[lines.ids]], sketches)

    def estimate(self) -> Answer:
        (rows, left, a_cancels), (cols, right, b_cancels) = self.a.items(), self.b.items()
        product = Factors(rows, left, cols, right, self.signs.scale**2)
        if a_cancels or b_cancels:
            warning = (
                "columns were changed by later messages after they had been rounded, so the error "
                'is unknown: retract a column exactly as it was sent, or use method = "sparse"'
            )
            return self.report(product, None, [warning])
        return self.answer(product)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.a.column_bytes * sum(extent.cols for extent in extents)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        if max(extent.rows for extent in extents) < self.eps**-2:
            return None
        bits = sum(extent.cols for extent in extents) / self.eps**2
        source = "Clarkson and Woodruff 2009, Theorem 2.9"
        return LowerBound(math.ceil(bits / 8), "c / eps² bits", source)
