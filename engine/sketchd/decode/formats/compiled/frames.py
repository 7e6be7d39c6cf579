"""Sorts a fetch's messages by the prefix that names their schema, and parses each sort at once."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchd.decode.columns import Columns
from sketchd.decode.formats.compiled.parsed import NoPlan, Parsed
from sketchd.log.headers import read_header
from sketchd.log.messages import VALUE_AT, VALUE_SIZE, Messages, as_bytes
from sketchd.log.varints import read_varint
from sketchd.native import Bytes, Ints, Mask, byte, fallback, le64, leaf, prefetch, routine
from sketchd.simd import WIDTH, differences

#: A fetch with more schemas than this leaves the rest to the library.
_MAX_FRAMES = 32
_MAX_PLANS = 256
#: A message's start and headers are prefetched this many messages before they are read.
_AHEAD = 24
#: How the names of the headers that may hold a schema id start.
_ID_HEADERS = (b"__value_", b"apicurio")
_ID_WORDS = tuple(int.from_bytes(start, "little") for start in _ID_HEADERS)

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
        has_headers = self._reads_headers and messages.has_headers
        columns, missed = Columns.missing(self._width, np.empty(0, int)), np.ones_like(is_pending)
        index = frames = 0
        while frames < _MAX_FRAMES and is_pending[index:].any():
            index += int(is_pending[index:].argmax())
            names = [name for name, _ in messages.headers(index)] if has_headers else []
            is_named = any(name.encode().startswith(_ID_HEADERS) for name in names)
            if is_named or not (frame := self._frame_of(messages, index)):
                index += 1
                continue
            if frame.parser and not (frame.prefix or frames or self._reads_headers):
                return frame.parser(messages)
            table, frames = messages.table.copy(), frames + 1
            ends = as_bytes(frame.prefix), as_bytes(frame.suffix)
            _strip(messages.data, table, is_pending, *ends, frame.overlap, has_headers)
            is_pending[index] = False
            if frame.parser:
                parsed = frame.parser(replace(messages, table=table))
                columns, missed = columns.merged(parsed.columns), missed & parsed.missed
        return Parsed(columns, missed)


def _strip_none(data: Bytes, table: Ints, is_pending: Mask, *_: object) -> None:
    """Leaves every message to the library."""
    table[:, VALUE_SIZE], is_pending[:] = -1, False


@fallback(lambda call: len(call.data) // 50, _strip_none)
@routine
def _strip(
    data: Bytes, table: Ints, is_pending: Mask,
    prefix: Bytes, suffix: Bytes, overlap: int, has_headers: bool,
) -> None:  # fmt: skip
    """Narrow the pending values that have this frame, and make the others tombstones."""
    for i in range(len(table)):
        at, size = table[i, VALUE_AT], table[i, VALUE_SIZE]
        later = min(i + _AHEAD, len(table) - 1)
        prefetch(data, table[later, VALUE_AT])
        for line in range(0, 256 if has_headers else 0, 64):
            prefetch(data, table[later, VALUE_AT] + table[later, VALUE_SIZE] + line)
        inner = size - len(prefix) - len(suffix)
        table[i, VALUE_SIZE] = -1
        if (
            is_pending[i]
            and inner >= 0
            and _matches(data, at, prefix)
            and _matches(data, at + size - len(suffix), suffix)
            and not (has_headers and _has_id_header(data, at + size))
        ):
            table[i, VALUE_AT], table[i, VALUE_SIZE] = (
                at + len(prefix) - overlap,
                inner + 2 * overlap,
            )
            is_pending[i] = False


@leaf
def _has_id_header(data: Bytes, at: int) -> bool:
    count, at = read_varint(data, at, len(data))
    for _ in range(count):
        name_at, name_size, value_at, size = read_header(data, at)
        if name_size < 0 or (name_size >= 8 and le64(data, name_at) in _ID_WORDS):
            return True
        at = value_at + max(size, 0)
    return False


@leaf
def _matches(data: Bytes, at: int, expected: Bytes) -> bool:
    different, whole = 0, len(expected) - len(expected) % WIDTH
    for i in range(0, whole, WIDTH):
        different |= differences(data, at + i, expected, i)
    for i in range(whole, len(expected)):
        different |= byte(data, at + i) ^ byte(expected, i)
    return not different
