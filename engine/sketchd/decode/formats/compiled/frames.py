"""Sorts a fetch's messages by the prefix that names their schema, and parses each sort at once."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchd.decode.columns import Columns
from sketchd.decode.formats.compiled.parsed import NoPlan, Parsed
from sketchd.log.headers import find_header
from sketchd.log.messages import VALUE_AT, VALUE_SIZE, Messages, as_bytes
from sketchd.native import Bytes, Ints, Mask, byte, fallback, leaf, routine
from sketchd.simd import WIDTH, differences

#: A fetch with more schemas than this leaves the rest to the library.
_MAX_FRAMES = 32
_MAX_PLANS = 256
_ID_HEADERS = (b"__value_schema_id", b"apicurio.value.globalId", b"apicurio.value.contentId")

Parser = Callable[[Messages], Parsed]


class Frame(NamedTuple):
    """Messages that start and end with these bytes have one schema."""

    prefix: bytes
    #: Reads what is between them. None leaves such messages to the library.
    parser: Parser | None
    suffix: bytes = b""
    #: The bytes of each that the parser gets as well.
    overlap: int = 0


def cached_plans(build: Callable[..., Parser]) -> Callable[..., Parser | None]:
    """`build`, called once for each schema, and giving None where it raises `NoPlan`."""

    @lru_cache(_MAX_PLANS)
    def plan(*arguments: Hashable) -> Parser | None:
        try:
            return build(*arguments)
        except (NoPlan, RecursionError):
            return None

    return plan


class FramedParser:
    """Threads may share it.

    Args:
        frame_of: Gives a message's frame, or None if only the library can tell.
        width: The number of slots that the frames' parsers fill.
        max_bytes: Longer messages are left to the library, which refuses them.
        reads_headers: Whether a header may name a message's schema.
    """

    def __init__(
        self,
        frame_of: Callable[[Messages, int], Frame | None],
        width: int,
        max_bytes: int,
        *,
        reads_headers: bool,
    ) -> None:
        self._frame_of, self._width, self._max_bytes = frame_of, width, max_bytes
        self._reads_headers = reads_headers

    def __call__(self, messages: Messages) -> Parsed:
        sizes = messages.table[:, VALUE_SIZE]
        is_pending = sizes.view(np.uint64) <= self._max_bytes  # A tombstone's -1 is huge.
        if self._reads_headers and messages.has_headers:
            is_pending[_with_id_headers(messages)] = False
        columns, missed = Columns.missing(self._width, np.empty(0, int)), np.ones_like(is_pending)
        index = frames = 0
        while frames < _MAX_FRAMES and is_pending[index:].any():
            index += int(is_pending[index:].argmax())
            if not (frame := self._frame_of(messages, index)):
                index += 1
                continue
            if frame.parser and not (frame.prefix or frames or self._reads_headers):
                return frame.parser(messages)
            table, frames = messages.table.copy(), frames + 1
            ends = as_bytes(frame.prefix), as_bytes(frame.suffix)
            _strip(messages.data, table, is_pending, *ends, frame.overlap)
            is_pending[index] = False
            if frame.parser:
                parsed = frame.parser(replace(messages, table=table))
                columns, missed = columns.merged(parsed.columns), missed & parsed.missed
        return Parsed(columns, missed)


def _with_id_headers(messages: Messages) -> Ints:
    found = np.empty(len(messages), np.int64)
    found = found[: _list_those_with_headers(messages.data, messages.table, found)]
    if not len(found):
        return found
    starts = messages.table[found, VALUE_AT] + messages.table[found, VALUE_SIZE]
    sizes = [find_header(messages.data, starts, as_bytes(name))[1] for name in _ID_HEADERS]
    with_id: Ints = found[np.max(sizes, axis=0) > 0]
    return with_id


@fallback(lambda call: len(call.table) // 3)
@routine
def _list_those_with_headers(data: Bytes, table: Ints, found: Ints) -> int:
    count = 0
    for i in range(len(table)):
        end = table[i, VALUE_AT] + table[i, VALUE_SIZE]
        found[count] = i
        count += table[i, VALUE_SIZE] >= 0 and end < len(data) and byte(data, end) != 0
    return count


def _strip_none(data: Bytes, table: Ints, is_pending: Mask, *_: object) -> None:
    """Leaves every message to the library."""
    table[:, VALUE_SIZE], is_pending[:] = -1, False


@fallback(lambda call: len(call.data) // 50, _strip_none)
@routine
def _strip(
    data: Bytes, table: Ints, is_pending: Mask, prefix: Bytes, suffix: Bytes, overlap: int
) -> None:
    """Narrow the pending values that have this frame, and make the others tombstones."""
    for i in range(len(table)):
        at, size = table[i, VALUE_AT], table[i, VALUE_SIZE]
        inner = size - len(prefix) - len(suffix)
        table[i, VALUE_SIZE] = -1
        if (
            is_pending[i]
            and inner >= 0
            and _matches(data, at, prefix)
            and _matches(data, at + size - len(suffix), suffix)
        ):
            table[i, VALUE_AT], table[i, VALUE_SIZE] = (
                at + len(prefix) - overlap,
                inner + 2 * overlap,
            )
            is_pending[i] = False


@leaf
def _matches(data: Bytes, at: int, expected: Bytes) -> bool:
    different, whole = 0, len(expected) - len(expected) % WIDTH
    for i in range(0, whole, WIDTH):
        different |= differences(data, at + i, expected, i)
    for i in range(whole, len(expected)):
        different |= byte(data, at + i) ^ byte(expected, i)
    return not different
