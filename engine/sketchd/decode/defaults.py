"""A stream's `defaults`: values for the fields that a record lacks, or that are null."""

from dataclasses import replace

import numpy as np

from sketchd.config.streams import Scalar
from sketchd.decode.columns import Columns
from sketchd.decode.formats.column_builder import ColumnBuilder


class Defaults:
    """Fills absent cells.

    Args:
        values: The default for each slot that has one.
    """

    def __init__(self, values: dict[int, Scalar]) -> None:
        self._slots = list(values)
        builder = ColumnBuilder(len(values))
        builder.add(list(values.values()), None, 0, 1)
        self._record = builder.columns()

    def fill(self, columns: Columns) -> Columns:
        absent = [columns.is_absent(slot) for slot in self._slots]
        if not any(mask.any() for mask in absent):
            return columns
        text, default_cells = columns.adopt(self._record)
        kinds, cells = columns.kinds.copy(), columns.cells.copy()
        for at, (slot, mask) in enumerate(zip(self._slots, absent, strict=True)):
            records = np.flatnonzero(mask)
            kinds[slot][records] = self._record.kinds[at, 0]
            cells[slot][records] = default_cells[at, 0]
        return replace(columns, kinds=kinds, cells=cells, text=text)
