"""The compiled msgpack parser. It accepts only what the library would read the same way."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import ARRAY, BAD, FALSE, FLOAT, INT, MAP, NULL, OTHER, TEXT, TRUE
from sketchd.decode.formats.compiled.blocks import packed_array, spread
from sketchd.decode.formats.compiled.trie import (
    CHILD,
    IGNORED,
    MAX_DEPTH,
    ROOT,
    Workspace,
    in_wrapper,
    is_padding,
    is_utf8,
    look_up,
    look_up_position,
    note_value,
    store,
)
from sketchd.native import Bytes, be64, byte, leaf


@leaf
def _unsigned(data: Bytes, at: int, size: int) -> int:
    if at + 8 <= len(data):
        return np.int64(np.uint64(be64(data, at)) >> np.uint64(64 - 8 * size))  # type: ignore[return-value]
    value = 0
    for position in range(at, at + size):
        value = value << 8 | byte(data, position)
    return value


@leaf
def _token(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """A value's kind, its cell (or a container's length), and where the next token starts."""
    if at >= end:
        return BAD, 0, at
    tag = byte(data, at)
    at += 1
    if 0xA0 <= tag <= 0xBF:
        size = tag & 0x1F
        return TEXT if at + size <= end else BAD, at << SPAN_BITS | size, at + size
    if tag < 0x80 or tag >= 0xE0:
        return INT, tag - (tag >> 7 << 8), at
    if tag < 0xA0:
        return MAP if tag < 0x90 else ARRAY, tag & 0xF, at
    if tag <= 0xC3:
        return (NULL, BAD, FALSE, TRUE)[tag & 3], 0, at

    size = _HEADER_SIZES[tag - 0xC0]
    if size == 0 or at + size > end:
        return BAD, 0, at
    value = _unsigned(data, at, size)
    at += size
    if 0xCC <= tag <= 0xCF:
        return INT if value >= 0 else BAD, value, at
    if tag == 0xCB:
        return FLOAT, value, at
    if tag == 0xCA:
        return FLOAT, np.float64(np.uint32(value).view(np.float32)).view(np.int64), at  # type: ignore[return-value]
    if 0xD0 <= tag <= 0xD3:
        return INT, value << 64 - 8 * size >> 64 - 8 * size, at
    if tag >= 0xDC:
        return ARRAY if tag <= 0xDD else MAP, value, at
    if value > min(end - at, SPAN_MASK):
        return BAD, 0, at
    return TEXT if tag >= 0xD9 else OTHER, at << SPAN_BITS | value, at + value


# The bytes that follow each tag from 0xC0 on; 0 for extension types, which the library reads.
_HEADER_SIZES = np.array([
    0, 0, 0, 0,  # nil, unused, false, true
    1, 2, 4,  # bin
    0, 0, 0,  # ext
    4, 8,  # float
    1, 2, 4, 8, 1, 2, 4, 8,  # uint, int
    0, 0, 0, 0, 0,  # fixext
    1, 2, 4,  # str
    2, 4, 2, 4,  # array, map
])  # fmt: skip


@leaf
def msgpack_value(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """As `_token`, but text that is not UTF-8 is BAD."""
    if at + 9 <= len(data):
        kind, cell, after = common_number(data, at)
        if kind != BAD and after <= end:
            return kind, cell, after
    kind, cell, at = _token(data, at, end)
    return BAD if kind == TEXT and not is_utf8(data, cell) else kind, cell, at


@leaf
def common_number(data: Bytes, at: int) -> tuple[int, int, int]:
    """A double or a small unsigned integer in the next nine bytes, which must exist; or BAD."""
    tag = byte(data, at)
    if tag == 0xCB:
        return FLOAT, be64(data, at + 1), at + 9
    # A table, since a branch on the four widths of small integers is often mispredicted.
    size = _UINT_SIZES[np.uint64(tag)]
    if size == 0:
        return BAD, 0, at
    word = np.uint64(be64(data, at)) >> np.uint64(64 - 8 * size)
    return INT, np.int64(word) & _UINT_MASKS[np.uint64(size)], at + size


# An unsigned integer's size, tag included, by its tag.
_UINT_SIZES = np.array(
    [1 if tag < 0x80 else {0xCC: 2, 0xCD: 3, 0xCE: 5}.get(tag, 0) for tag in range(256)]
)
_UINT_MASKS = np.array([0, 0x7F, 0xFF, 0xFFFF, 0, 0xFFFFFFFF])


@leaf
def _read_fields(data: Bytes, at: int, end: int, left: int, work: Workspace, record: int) -> int:
    """Read the `left` fields of a map into a record. Returns where it ends, or -1."""
    node, depth, guess = ROOT, 0, 0
    length = -1  # Of the list that is being read; -1 in a map.
    may_be_wrapper = left > 1
    while left or depth:
        if left == 0:
            depth -= 1
            node, length, left = work.stack[depth, 0], work.stack[depth, 1], work.stack[depth, 2]
            continue
        entry = -1
        if length < 0:
            kind, name, at = _token(data, at, end)
            if kind != TEXT:
                return -1
            if node != IGNORED:
                entry = look_up(work, node, data, name, guess)
            if in_wrapper(work, entry):
                entry = -1
            elif depth == 0:
                may_be_wrapper = False
        elif node != IGNORED:
            entry = look_up_position(work, node, length - left)
        left -= 1
        start = at
        kind, cell, at = msgpack_value(data, at, end)
        if kind == BAD and entry >= 0:
            kind, cell, at = packed_array(data, start, end)
        if kind == BAD:
            return -1
        if entry >= 0:
            guess = entry + 1
            if not store(work, entry, record, kind, cell):
                return -1
        if kind < MAP:
            note_value(work, entry, start, at)
        elif depth == MAX_DEPTH:
            return -1
        else:
            work.stack[depth, 0], work.stack[depth, 1], work.stack[depth, 2] = node, length, left
            depth, length, left = depth + 1, -1 if kind == MAP else cell, cell
            node = work.entries[entry, CHILD] if entry >= 0 else IGNORED
    return -1 if may_be_wrapper else at


@leaf
def read_msgpack(data: Bytes, at: int, end: int, work: Workspace, record: int) -> tuple[bool, int]:
    """Read a map, or a list of them, from `record` on. Returns success and the next free record."""
    kind, count, after = _token(data, at, end)
    if kind == ARRAY:
        at = after
    for _ in range(count if kind == ARRAY else 1):
        inner, fields, at = _token(data, at, end)
        if inner != MAP or fields == 0 or record == work.kinds.shape[1]:
            return False, record
        at = _read_fields(data, at, end, fields, work, record)
        if at < 0:
            return False, record + 1
        is_sound, record = spread(data, work, record)
        if not is_sound:
            return False, record
    return is_padding(data, at, end), record
