"""The fields that a stream reads, for many records, in columns: what every format decodes into."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK, gather_text
from sketchd.log.messages import as_bytes
from sketchd.native import Bytes, Floats, Ints, Mask

#: A cell's kind. The cell holds an integer, a float's bits, or a span of `Columns.text`.
MISSING, INT, FLOAT, TEXT, NULL, FALSE, TRUE, OTHER = range(8)
#: A field that a change event leaves out because it kept its value. Only `latest` meets it.
UNCHANGED = 8
#: Kinds that the compiled parsers use while parsing, and never leave in `Columns`. Those from
#: ESCAPED up to MAP are text that `rendering` has yet to write.
PACKED, ESCAPED, CONSTANT, LOGICAL = range(9, 13)
MAP, ARRAY, BAD = range(253, 256)
#: The cell of an OTHER may say what stood there, so that a refusal can name the fix.
NESTED, BROKEN_JSON, BINARY, BINARY_NUMBER = range(1, 5)

#: The most values that one message may expand to.
MAX_CELLS = 2**24
TOO_MANY_CELLS = f"the message expands to over {MAX_CELLS:,} values; split it"


@dataclass(frozen=True, eq=False)
class Columns:
    """Records in the order of the log. Each position of a block is a record.

    Args:
        kinds: Each cell's kind, shaped (fields, records). A field's index is called its slot.
        cells: The values, in the same shape.
        owners: For each record, the index of its message.
        text: The UTF-8 bytes that TEXT cells point into.
        signs: For each record, 1 to add it or -1 to subtract it. None adds them all.
    """

    kinds: Bytes
    cells: Ints
    owners: Ints
    text: Bytes
    signs: Floats | None = None

    @classmethod
    def missing(cls, fields: int, owners: Ints) -> Columns:
        """Records in which every field is missing."""
        shape = fields, len(owners)
        return cls(np.zeros(shape, np.uint8), np.zeros(shape, np.int64), owners, as_bytes(b""))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, which: Ints | Mask) -> Columns:
        """The records picked by positions or by a mask."""
        picked = np.flatnonzero(which) if which.dtype == np.bool_ else which
        # Indexing would lay the result out by record; `take` keeps each field contiguous.
        kinds, cells = self.kinds.take(picked, axis=1), self.cells.take(picked, axis=1)
        signs = None if self.signs is None else self.signs[picked]
        return Columns(kinds, cells, self.owners[picked], self.text, signs)

    def merged(self, other: Columns) -> Columns:
        """With the records of other messages of the same fetch, in the order of the log."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        text, cells = self.adopt(other)
        parts = [np.ones(len(c)) if c.signs is None else c.signs for c in (self, other)]
        both = Columns(
            np.concatenate([self.kinds, other.kinds], axis=1),
            np.concatenate([self.cells, cells], axis=1),
            np.concatenate([self.owners, other.owners]),
            text,
            None if self.signs is None and other.signs is None else np.concatenate(parts),
        )
        return both[np.argsort(both.owners, kind="stable")]

    def beside(self, other: Columns) -> Columns:
        """With more fields of the same records."""
        text, cells = self.adopt(other)
        kinds = np.concatenate([self.kinds, other.kinds])
        return replace(self, kinds=kinds, cells=np.concatenate([self.cells, cells]), text=text)

    def adopt(self, other: Columns) -> tuple[Bytes, Ints]:
        """A text that serves both, and the other's cells as spans of it."""
        if other.text is self.text or not (is_text := other.kinds == TEXT).any():
            return self.text, other.cells
        if not (self.kinds == TEXT).any():
            return other.text, other.cells
        cells = other.cells.copy()  # The other's text may be a whole fetch, so take what is used.
        used, cells[is_text] = gather_text(other.text, cells[is_text], len(self.text))
        return as_bytes(np.concatenate([self.text, used]).data), cells

    def without(self, owners: Collection[int]) -> Columns:
        """Less the records of these messages."""
        return self[~np.isin(self.owners, list(owners))] if owners else self

    def is_absent(self, slot: int) -> Mask:
        """The records in which a field is missing or null."""
        absent: Mask = (self.kinds[slot] == MISSING) | (self.kinds[slot] == NULL)
        return absent

    def value(self, slot: int, record: int) -> Any:
        """One cell as a Python value."""
        kind, cell = self.kinds[slot, record], self.cells[slot, record]
        if kind == TEXT:
            start = cell >> SPAN_BITS
            return self.text[start : start + (cell & SPAN_MASK)].tobytes().decode()
        plain = {INT: int(cell), FLOAT: float(cell.view(np.float64)), FALSE: False, TRUE: True}
        return plain.get(kind)

    def describe(self, slot: int, record: int) -> str:
        """One cell in words, to follow "the field is"."""
        said = {MISSING: "missing", NULL: "null", OTHER: "not a number or a string"}
        return said.get(self.kinds[slot, record]) or f"{self.value(slot, record)!r:.60}"
