"""The wanted fields of many records, in columns: what every format is decoded into."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.native import Bytes, Floats, Ints

#: What a cell holds: an integer, a float's bits, or a span of text. The rest carry nothing.
MISSING, INT, FLOAT, TEXT, NULL, FALSE, TRUE, OTHER = range(8)
#: Seen by the parsers alone.
PACKED, MAP, ARRAY, BAD = range(8, 12)


@dataclass(frozen=True, eq=False)
class Columns:
    """An item is one record, or one position of a block. `owners` says from which message.

    `kinds` and `cells` are shaped (fields, items). `signs` is -1 for an item to subtract.
    """

    kinds: Bytes
    cells: Ints
    owners: Ints
    text: Bytes
    signs: Floats | None = None

    def __len__(self) -> int:
        return len(self.owners)

    def value(self, slot: int, item: int) -> Any:
        """One cell as a Python value."""
        kind, cell = self.kinds[slot, item], self.cells[slot, item]
        if kind == TEXT:
            start = cell >> SPAN_BITS
            return self.text[start : start + (cell & SPAN_MASK)].tobytes().decode()
        plain = {INT: int(cell), FLOAT: float(cell.view(np.float64)), FALSE: False, TRUE: True}
        return plain.get(kind)

    def describe(self, slot: int, item: int) -> str:
        said = {MISSING: "missing", NULL: "null", OTHER: "not a number or a string"}
        return said.get(self.kinds[slot, item]) or f"{self.value(slot, item)!r:.60}"
