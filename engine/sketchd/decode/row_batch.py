"""The updates of records that each give a row of listed columns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.native import Floats, Ints


class RowColumns(NamedTuple):
    """The column of each of a row's values."""

    keys: Keys
    #: Positions in `keys`, shaped (values, rows), if rows differ, as they do with `categories`.
    places: Ints | None = None


class RowBatch(UpdateBatch):
    """Keeps the rows as a table, and makes the arrays of an `UpdateBatch` only when asked.

    Those take seven times the room, and a method that reads `table` needs none of them.
    """

    _names: Callable[[], Keys]
    _columns: RowColumns
    _cells: Floats
    _factors: Floats | None

    def __new__(cls, *fields: Any, **named: Any) -> UpdateBatch:  # type: ignore[misc]
        return UpdateBatch(*fields, **named)  # What `dataclasses.replace` makes is no table.

    def __reduce__(self) -> Any:
        return UpdateBatch, (self.rows, self.cols, self.values, self.marks)

    @classmethod
    def build(
        cls, names: Callable[[], Keys], columns: RowColumns, cells: Floats, factors: Floats | None
    ) -> RowBatch:
        """`cells` is shaped (values, rows). Whole rows have `factors`, as `lines` gives them."""
        batch = object.__new__(cls)
        vars(batch).update(_names=names, _columns=columns, _cells=cells, _factors=factors)
        return batch

    def __len__(self) -> int:
        return self._cells.size

    @property
    def width(self) -> int:
        return len(self._cells)

    def pick_rows(self, which: Ints | slice) -> RowBatch:
        keys, places = self._columns
        columns = RowColumns(keys, None if places is None else places[:, which])
        factors = None if self._factors is None else self._factors[which]
        return self.build(lambda: self._row_keys[which], columns, self._cells[:, which], factors)

    def scale_rows(self, by: Floats) -> RowBatch:
        factors = None if self._factors is None else self._factors * by
        return self.build(lambda: self._row_keys, self._columns, self._cells * by, factors)

    @cached_property
    def _row_keys(self) -> Keys:
        return self._names()

    @cached_property
    def rows(self) -> Keys:
        keys = self._row_keys
        return Keys(keys.ids.repeat(self.width), keys.spans.repeat(self.width), keys.text)

    @cached_property
    def cols(self) -> Keys:
        (keys, places), count = self._columns, self._cells.shape[1]
        if places is None:
            return Keys(np.tile(keys.ids, count), np.tile(keys.spans, count), keys.text)
        return keys[places.T.ravel()]

    @cached_property
    def values(self) -> Floats:
        return self._cells.T.ravel()

    @cached_property
    def marks(self) -> Floats | None:
        if self._factors is None:
            return None
        marks = np.zeros(len(self))
        marks[:: self.width] = self._factors
        return marks

    @cached_property
    def _is_table(self) -> bool:
        """Decay can leave a row no weight, and then it is no line."""
        is_whole = self._factors is not None and bool(self._factors.all())
        return is_whole and self._columns.places is None

    @property
    def table(self) -> tuple[Keys, Floats] | None:
        return (self._columns.keys, self._cells) if self._is_table else None

    @cached_property
    def lines(self) -> tuple[Ints, Floats]:
        if self._factors is None or not self._is_table:
            return super().lines
        return np.arange(0, len(self) + 1, self.width), self._factors
