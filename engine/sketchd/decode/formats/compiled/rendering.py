"""Writes the text of the cells that the compiled parsers could only point at.

Strings with escapes, names from a schema, and logical types become the very text that the library
path gives, so the later stages cannot tell the two apart.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import CONSTANT, ESCAPED, LOGICAL, MAP, TEXT
from sketchd.decode.formats.column_builder import constant
from sketchd.decode.formats.compiled.json_strings import unescape
from sketchd.decode.formats.compiled.logical import LONGEST_TEXT, LogicalType, write_logical
from sketchd.decode.formats.compiled.parsed import NoPlan, Parsed
from sketchd.log.messages import as_bytes
from sketchd.native import Bytes, Ints, Mask, routine
from sketchd.simd import copy_bytes


class Renderer:
    """Collects a plan's constants and logical types. Once that is done, threads may share it."""

    def __init__(self) -> None:
        self._constants = b""
        self._types: list[LogicalType] = []

    def constant(self, value: Any) -> tuple[int, int]:
        """The kind and the cell for a value that stands in the schema."""
        one = constant(value, np.zeros(1, np.int64))
        kind, cell = int(one.kinds[0, 0]), int(one.cells[0, 0])
        if kind != TEXT:
            return kind, cell
        start, self._constants = len(self._constants), self._constants + one.text.tobytes()
        return CONSTANT, cell + (start << SPAN_BITS)

    def logical(self, type: LogicalType) -> int:
        """The kind for cells that hold this type's count, or the span of its bytes."""
        if type not in self._types:
            self._types.append(type)
        if (kind := LOGICAL + self._types.index(type)) >= MAP:
            raise NoPlan
        return kind

    def finish(self, parsed: Parsed) -> Parsed:
        """Changes the cells in place. A value that has no plain text is left to the library."""
        columns = parsed.columns
        if columns.kinds.max(initial=0) < ESCAPED:
            return parsed
        types = np.array(self._types, np.int64).reshape(-1, len(LogicalType._fields))
        is_odd, constants, used = np.zeros(len(columns), np.bool_), as_bytes(self._constants), 0
        text = np.empty(sum(map(_room, columns.kinds, columns.cells)), np.uint8)
        # Logical types take long to compile, and most streams have none.
        render: Callable[..., int] = _render_all if self._types else _render_text
        for kinds, cells in zip(columns.kinds, columns.cells, strict=True):
            used = render(columns.text, constants, types, kinds, cells, text, used, is_odd)
        rendered = replace(columns, text=as_bytes(text[:used].data))
        return Parsed(rendered, parsed.missed).less(columns.owners[is_odd])


@routine
def _room(kinds: Bytes, cells: Ints) -> int:
    size = 0
    for i in range(len(kinds)):
        is_span = (kinds[i] == TEXT) | (kinds[i] == ESCAPED) | (kinds[i] == CONSTANT)
        size += (cells[i] & SPAN_MASK) * is_span + LONGEST_TEXT * (kinds[i] >= LOGICAL)
    return size


@routine
def _render_text(
    data: Bytes, constants: Bytes, types: Ints, kinds: Bytes, cells: Ints,
    text: Bytes, used: int, is_odd: Mask,
) -> int:  # fmt: skip
    for i in range(len(kinds)):
        kind, start, size = kinds[i], cells[i] >> SPAN_BITS, cells[i] & SPAN_MASK
        if kind == TEXT:
            copy_bytes(text, used, data, start, size)
        elif kind == CONSTANT:
            copy_bytes(text, used, constants, start, size)
        elif kind == ESCAPED:
            size = unescape(data, cells[i], text, used) - used
        else:
            continue
        kinds[i], cells[i], used = TEXT, used << SPAN_BITS | size, used + size
    return used


@routine
def _render_all(
    data: Bytes, constants: Bytes, types: Ints, kinds: Bytes, cells: Ints,
    text: Bytes, used: int, is_odd: Mask,
) -> int:  # fmt: skip
    used = _render_text(data, constants, types, kinds, cells, text, used, is_odd)
    for i in range(len(kinds)):
        if kinds[i] >= LOGICAL:
            kind, cell = write_logical(types[kinds[i] - LOGICAL], data, cells[i], text, used)
            kinds[i], cells[i] = kind, cell
            used += cell & SPAN_MASK if kind == TEXT else 0
            is_odd[i] |= kind >= MAP
    return used
