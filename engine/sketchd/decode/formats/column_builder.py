"""Lays out what a library decoded as `Columns`, as the compiled parsers do."""

import struct
from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import (
    FALSE,
    FLOAT,
    INT,
    MISSING,
    NESTED,
    NULL,
    OTHER,
    TEXT,
    TRUE,
    Columns,
)
from sketchd.decode.formats.paths import ABSENT, DeadEnd
from sketchd.log.messages import as_bytes
from sketchd.native import Ints

_ARRAYS = (list, np.ndarray)
# A decimal such as 1e999999999 stays text, since it would take gigabytes as an integer.
_MAX_DIGITS = 100


def constant(value: Any, owners: Ints) -> Columns:
    """One column with the same value for every record."""
    builder = ColumnBuilder(1)
    builder.add([value], None, 0, 1)
    one = builder.columns()
    kinds, cells = one.kinds.repeat(len(owners), axis=1), one.cells.repeat(len(owners), axis=1)
    return Columns(kinds, cells, owners, one.text)


def block_size(values: Sequence[Any], fields: Sequence[str]) -> int | None:
    """The common length of a block's arrays, or None for a record of single values."""
    sizes = {
        field: len(value) if isinstance(value, list) or value.ndim == 1 else -1
        for field, value in zip(fields, values, strict=True)
        if isinstance(value, _ARRAYS)
    }
    if len(set(sizes.values())) > 1 or -1 in sizes.values():
        raise ValueError(
            f"a block's arrays must be flat and of one length, not {sizes}. `sql` can unnest others"
        )
    return next(iter(sizes.values()), None)


def cell_count(values: Sequence[Any], size: int | None) -> int:
    """The values that a record expands to. Text that a block repeats counts one for 8 letters."""
    if size is None:
        return len(values)
    return size * sum(1 + len(value) // 8 if isinstance(value, str) else 1 for value in values)


class ColumnBuilder:
    """Gathers records and blocks in order. A single value in a block stands for each position.

    Args:
        width: The number of fields.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._text = bytearray()
        self._singles: list[Sequence[Any]] = []
        self._runs: list[tuple[int, list[tuple[Any, Any]]]] = []
        self._origins: list[tuple[int, float, int]] = []

    def add(self, values: Sequence[Any], size: int | None, owner: int, sign: float) -> None:
        """Add a record, or a block of `size` positions, from the message `owner`."""
        self._origins.append((owner, sign, 1 if size is None else size))
        if size is None:
            self._singles.append(values)
            return
        self._end_singles()
        columns = [self._column(v) if isinstance(v, _ARRAYS) else self._cell(v) for v in values]
        self._runs.append((size, columns))

    def columns(self) -> Columns:
        self._end_singles()
        owners, signs, sizes = np.array(self._origins, np.int64).reshape(-1, 3).T
        kinds = np.empty((self._width, sizes.sum()), np.uint8)
        cells, start = np.empty(kinds.shape, np.int64), 0
        for size, columns in self._runs:
            for slot, column in enumerate(columns):
                kinds[slot, start : start + size], cells[slot, start : start + size] = column
            start += size
        signed = np.repeat(signs.astype(np.float64), sizes) if (signs < 0).any() else None
        return Columns(kinds, cells, np.repeat(owners, sizes), as_bytes(self._text), signed)

    def _end_singles(self) -> None:
        """Convert the single records so far a field at a time, which is faster than by cell."""
        if self._singles:
            columns = [self._column(column) for column in zip(*self._singles, strict=True)]
            self._runs.append((len(self._singles), columns))
            self._singles = []

    def _column(self, values: Any) -> tuple[Any, Any]:
        if isinstance(values, np.ndarray):
            if values.dtype.kind == "f":
                with np.errstate(invalid="ignore"):  # A signalling NaN is refused later.
                    return FLOAT, values.astype(np.float64, copy=False).view(np.int64)
            if values.dtype.kind in "iu" and values.max(initial=0) < 2**63:
                return INT, values
            values = values.tolist()
        types = set(map(type, values))
        if types == {float}:
            return FLOAT, np.array(values).view(np.int64)
        if types == {int} and min(values) >= -(2**63) and max(values) < 2**63:
            return INT, np.array(values, np.int64)
        if types == {str} and (text := "".join(values)).isascii() and len(text) <= SPAN_MASK:
            lengths = np.fromiter(map(len, values), np.int64, len(values))
            starts = len(self._text) + np.cumsum(lengths) - lengths
            self._text += text.encode()
            return TEXT, starts << SPAN_BITS | lengths
        kinds, cells = np.array(list(map(self._cell, values)), np.int64).reshape(-1, 2).T
        return kinds, cells

    def _cell(self, value: Any) -> tuple[int, int]:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bool):
            return TRUE if value else FALSE, 0
        if isinstance(value, Decimal) and _is_whole(value):
            value = int(value)
        if isinstance(value, int) and -(2**63) <= value < 2**63:
            return INT, value
        if isinstance(value, float):
            return FLOAT, struct.unpack("q", struct.pack("d", value))[0]
        if isinstance(value, str | int | Decimal | UUID | date):
            try:
                text = (value.isoformat() if isinstance(value, date) else str(value)).encode()
            except ValueError:  # A lone surrogate, or an integer of thousands of digits.
                return OTHER, 0
            if len(text) <= SPAN_MASK:
                self._text += text
                return TEXT, (len(self._text) - len(text)) << SPAN_BITS | len(text)
        if isinstance(value, DeadEnd):
            return OTHER, value.cause
        if isinstance(value, dict | list):
            return OTHER, NESTED
        return MISSING if value is ABSENT else NULL if value is None else OTHER, 0


def _is_whole(value: Decimal) -> bool:
    return value.is_finite() and value.adjusted() < _MAX_DIGITS and value == value.to_integral()
