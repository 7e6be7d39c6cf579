"""Writes out the text of the cells that the compiled parsers have only pointed at.

Strings with escapes, names from a schema, and logical types become the very text that the library
path gives, so the later stages cannot tell the two apart.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import CONSTANT, ESCAPED, LOGICAL, MAP, TEXT
from sketchd.decode.formats.column_builder import constant
from sketchd.decode.formats.compiled.json_strings import unescape
from sketchd.decode.formats.compiled.lanes import LANES
from sketchd.decode.formats.compiled.logical import LONGEST_TEXT, LogicalType, write_logical
from sketchd.decode.formats.compiled.parsed import NoPlan, Parsed
from sketchd.log.messages import Messages, as_bytes
from sketchd.native import Bytes, Ints, Mask, prefetch, routine
from sketchd.simd import WIDTH, copy_items, copy_text


class Text(NamedTuple):
    """Where the text of a fetch's cells goes. `used` holds one number: the bytes so far."""

    constants: Bytes
    out: Bytes
    used: Ints


class Renderer:
    """Collects a plan's constants and logical types. Once that is done, threads may share it."""

    def __init__(self) -> None:
        self._constants, self._longest = b"", 0
        self._types: list[LogicalType] = []

    def constant(self, value: Any) -> tuple[int, int]:
        """The kind and the cell for a value that stands in the schema."""
        one = constant(value, np.zeros(1, np.int64))
        kind, cell = int(one.kinds[0, 0]), int(one.cells[0, 0])
        if kind != TEXT:
            return kind, cell
        start, self._constants = len(self._constants), self._constants + one.text.tobytes()
        self._longest = max(self._longest, len(one.text))
        return CONSTANT, cell + (start << SPAN_BITS)

    def logical(self, type: LogicalType) -> int:
        """The kind for cells that hold this type's count, or the span of its bytes."""
        if type not in self._types:
            self._types.append(type)
        if (kind := LOGICAL + self._types.index(type)) >= MAP:
            raise NoPlan
        self._longest = max(self._longest, LONGEST_TEXT)
        return kind

    def new_text(self, messages: Messages, cells: int) -> Text:
        room = len(messages.data) + cells * self._longest + WIDTH
        return Text(as_bytes(self._constants), np.empty(room, np.uint8), np.zeros(1, np.int64))

    def finish(self, parsed: Parsed, text: Text, source: Bytes) -> Parsed:
        """Write out the logical types, whose spans are of `source`, and point the cells at `text`.

        A message with a value that has no plain text is left to the library.
        """
        columns, odd = parsed.columns, parsed.columns.owners[:0]
        if self._types:
            types, is_odd = np.array(self._types, np.int64), np.zeros(len(columns), np.bool_)
            for kinds, cells in zip(columns.kinds, columns.cells, strict=True):
                _convert(source, types, kinds, cells, text, is_odd)
            odd = columns.owners[is_odd]
        # A copy, since a view would keep all the room alive.
        columns = replace(columns, text=as_bytes(text.out[: text.used[0]].tobytes()))
        return Parsed(columns, parsed.missed).less(odd)


@routine
def gather(data: Bytes, kinds: Bytes, cells: Ints, first: int, last: int, text: Text) -> None:
    """Move the text of these records to `text`. Call it while they are in the processor's cache."""
    used = text.used[0]
    for slot in range(len(kinds)):
        some, spans, has_text = kinds[slot, first:last], cells[slot, first:last], False
        # The next records come here, and slots are too many for the processor's own prefetching.
        prefetch(some, 2 * len(some))
        for ahead in range(len(some), 2 * min(len(some), LANES), 8):
            prefetch(spans, ahead)
        for i in range(len(some)):
            has_text |= (some[i] == TEXT) | (some[i] >= ESCAPED)
        for i in range(len(some) if has_text else 0):
            kind, cell = some[i], spans[i]
            start, size = cell >> SPAN_BITS, cell & SPAN_MASK
            if kind == TEXT:
                copy_text(text.out, used, data, start, size)
            elif kind == CONSTANT:
                copy_items(text.out, used, text.constants, start, size)
            elif kind == ESCAPED:
                size = unescape(data, cell, text.out, used) - used
            else:
                continue
            some[i], spans[i], used = TEXT, used << SPAN_BITS | size, used + size
    text.used[0] = used


@routine
def _convert(
    source: Bytes, types: Ints, kinds: Bytes, cells: Ints, text: Text, is_odd: Mask
) -> None:
    used = text.used[0]
    for i in range(len(kinds)):
        if kinds[i] >= LOGICAL:
            kind, cell = write_logical(types[kinds[i] - LOGICAL], source, cells[i], text.out, used)
            kinds[i], cells[i] = kind, cell
            used += cell & SPAN_MASK if kind == TEXT else 0
            is_odd[i] |= kind >= MAP
    text.used[0] = used
