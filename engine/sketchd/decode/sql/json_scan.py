"""A compiled scan that lists the declared values of JSON objects, at any depth.

It accepts only plain, valid JSON. Any other message is left to the library, which decides.
"""

from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import ARRAY, BAD, FALSE, MAP, NULL, TEXT, TRUE
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.decode.literals import peek, read_number
from sketchd.native import Bytes, Ints, Mask, byte, fallback, le32, leaf, routine

#: The columns of a plan. Each row is a declared value; its children are consecutive rows.
SHAPE, FIRST_CHILD, CHILDREN, NAME_AT, NAME_SIZE = range(5)
#: A plan's shapes. A list has one child. A map has two: its keys and its values.
SCALAR, STRUCT, LIST, ENTRIES = range(4)
#: The rows of the result. Each column is a value; PARENT is its container's column, or its message.
NODE, KIND, CELL, PARENT = range(4)
MAX_DEPTH = 32

_QUOTE, _BACKSLASH, _COMMA, _COLON = b'"\\,:'
_OPEN_MAP, _CLOSE_MAP, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_TRUE, _FALS, _NULL = (int.from_bytes(word, "little") for word in (b"true", b"fals", b"null"))
_SPACES = sum(1 << space for space in b" \t\r\n")
_UNESCAPED = np.zeros(256, np.uint8)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_PREFIX_SIZE = 5


@leaf
def _skip_spaces(data: Bytes, at: int, end: int) -> int:
    while at < end and byte(data, at) <= 32 and _SPACES >> byte(data, at) & 1:
        at += 1
    return at


@leaf
def _code_unit(data: Bytes, at: int, end: int) -> int:
    """The value of the \\uXXXX that starts here, or -1."""
    if at + 6 > end or byte(data, at) != _BACKSLASH or byte(data, at + 1) != ord("u"):
        return -1
    unit = 0
    for position in range(at + 2, at + 6):
        char = byte(data, position)
        if not (ord("0") <= char <= ord("9") or ord("a") <= char | 0x20 <= ord("f")):
            return -1
        unit = unit << 4 | (char & 15) + 9 * (char >> 6)
    return unit


@routine
def _unescape(data: Bytes, at: int, end: int, text: Bytes, used: int) -> tuple[int, int]:
    """Append the character that an escape stands for. Returns both new positions, or -1."""
    if at + 1 < end and _UNESCAPED[byte(data, at + 1)]:
        text[used] = _UNESCAPED[byte(data, at + 1)]
        return at + 2, used + 1
    point, at = _code_unit(data, at, end), at + 6
    if 0xD800 <= point < 0xDC00 and 0xDC00 <= _code_unit(data, at, end) < 0xE000:
        point, at = 0x10000 + (point - 0xD800 << 10) + _code_unit(data, at, end) - 0xDC00, at + 6
    if point < 0 or 0xD800 <= point < 0xE000:
        return -1, used
    more = int(point >= 0x80) + int(point >= 0x800) + int(point >= 0x10000)
    text[used] = point >> 6 * more | (0xFF80 >> more & 0xFF if more else 0)
    for i in range(more):
        text[used + 1 + i] = 0x80 | point >> 6 * (more - 1 - i) & 0x3F
    return at, used + 1 + more


@leaf
def _string(data: Bytes, at: int, end: int, text: Bytes, used: int) -> tuple[int, int]:
    """Append the string that starts after a quote. Returns both new positions, or -1."""
    start, seen = at, 0
    while 0 <= at < end:
        char = byte(data, at)
        if char == _QUOTE:
            span = start << SPAN_BITS | at - start
            is_valid = at - start <= SPAN_MASK and (seen < 0x80 or is_utf8(data, span))
            return at + 1 if is_valid else -1, used
        if char < 0x20:
            break
        if char == _BACKSLASH:
            at, used = _unescape(data, at, end, text, used)
        else:
            text[np.uint64(used)] = char
            at, used, seen = at + 1, used + 1, seen | char
    return -1, used


@leaf
def _field(plan: Ints, names: Bytes, struct: int, text: Bytes, start: int, size: int) -> int:
    """The struct's child with this name, or -1."""
    first = plan[struct, FIRST_CHILD]
    for child in range(first, first + plan[struct, CHILDREN]):
        if plan[child, NAME_SIZE] == size:
            same, name_at = 0, plan[child, NAME_AT]
            while same < size and byte(names, name_at + same) == byte(text, start + same):
                same += 1
            if same == size:
                return child
    return -1


@leaf
def _note(values: Ints, count: int, node: int, kind: int, cell: int, parent: int) -> int:
    values[NODE, count], values[KIND, count] = node, kind
    values[CELL, count], values[PARENT, count] = cell, parent
    return count + 1


@routine
def _object(
    data: Bytes, at: int, end: int, plan: Ints, names: Bytes, stack: Ints,
    values: Ints, count: int, text: Bytes, used: int,
) -> tuple[int, int]:  # fmt: skip
    """Read what follows an opening brace, whose value is the last one noted.

    Returns the new `count` and `used`. The count is -1 for a message that is not plain JSON.
    """
    node, parent, closer, depth, is_first = 0, count - 1, _CLOSE_MAP, 0, True
    while count + 2 <= values.shape[1]:
        at = _skip_spaces(data, at, end)
        if peek(data, at, end) == closer:
            if depth == 0:
                return count if _skip_spaces(data, at + 1, end) == end else -1, used
            at, depth, is_first = at + 1, depth - 1, False
            node, parent, closer = stack[depth, 0], stack[depth, 1], stack[depth, 2]
            continue
        if not is_first:
            if peek(data, at, end) != _COMMA:
                return -1, used
            at = _skip_spaces(data, at + 1, end)
        child, is_first = plan[node, FIRST_CHILD] if node >= 0 else -1, False
        if closer == _CLOSE_MAP:
            if peek(data, at, end) != _QUOTE:
                return -1, used
            at, stop = _string(data, at + 1, end, text, used)
            at = _skip_spaces(data, at, end) if at >= 0 else end
            if peek(data, at, end) != _COLON:
                return -1, used
            at = _skip_spaces(data, at + 1, end)
            if node >= 0 and plan[node, SHAPE] == ENTRIES:
                count = _note(values, count, child, TEXT, used << SPAN_BITS | stop - used, parent)
                child, used = child + 1, stop
            elif node >= 0:
                child = _field(plan, names, node, text, used, stop - used)

        char, cell = peek(data, at, end), 0
        if char == _QUOTE:
            at, stop = _string(data, at + 1, end, text, used)
            kind, cell = TEXT if at >= 0 else BAD, used << SPAN_BITS | stop - used
            used = stop if child >= 0 else used
        elif char <= ord("9"):
            kind, cell, at = read_number(data, at, end)
        elif char in (_OPEN_MAP, _OPEN_LIST):
            kind, at = MAP if char == _OPEN_MAP else ARRAY, at + 1
        else:
            word, at = le32(data, at) if at + 4 <= end else 0, at + 4
            kind = TRUE if word == _TRUE else NULL if word == _NULL else BAD
            if word == _FALS and peek(data, at, end) == ord("e"):
                kind, at = FALSE, at + 1
        if kind == BAD or depth == MAX_DEPTH:
            return -1, used
        if child >= 0:
            count = _note(values, count, child, kind, cell, parent)
        if kind in (MAP, ARRAY):
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = node, parent, closer
            shape = plan[child, SHAPE] if child >= 0 else SCALAR
            is_declared = shape != SCALAR and (shape == LIST) == (kind == ARRAY)
            node, parent, depth, is_first = child if is_declared else -1, count - 1, depth + 1, True
            closer = _CLOSE_MAP if kind == MAP else _CLOSE_LIST
    return values.shape[1], used


def _recognise_none(data: Bytes, starts: Ints, sizes: Ints, *rest: Any) -> int:
    """Leaves every message but a tombstone to the library."""
    *_, missed = rest
    missed |= sizes >= 0
    return 0


@fallback(lambda call: len(call.data) // 200, _recognise_none)
@routine
def scan(
    data: Bytes, starts: Ints, sizes: Ints, plan: Ints, names: Bytes, stack: Ints,
    values: Ints, text: Bytes, missed: Mask,
) -> int:  # fmt: skip
    """Fill `values`, and `text` with their strings. Returns their count, or -1 if room ran out.

    `text` must be as large as the messages. Those that are `missed` on entry are skipped.
    """
    # Numba types a plain 0 as Literal[0], which would compile every callee twice.
    count = used = len(starts) * 0
    for message in range(len(starts)):
        at, end = starts[message], starts[message] + sizes[message]
        if missed[message] or sizes[message] < 0:
            continue
        at = _skip_spaces(data, at + _PREFIX_SIZE * (peek(data, at, end) == 0), end)
        filled, stop = -1, used
        if peek(data, at, end) == _OPEN_MAP:
            root = _note(values, count, 0, MAP, 0, message)
            filled, stop = _object(data, at + 1, end, plan, names, stack, values, root, text, used)
        if filled == values.shape[1]:
            return -1
        if filled < 0:
            missed[message] = True
        else:
            count, used = filled, stop
    return count


@fallback(lambda call: len(call.spans) + len(call.out) // 10)
@routine
def gather(text: Bytes, spans: Ints, out: Bytes) -> None:
    """Copy spans of text, one after another."""
    used = np.uint64(0)
    for span in spans:
        for at in range(span >> SPAN_BITS, (span >> SPAN_BITS) + (span & SPAN_MASK)):
            out[used] = byte(text, at)
            used += np.uint64(1)
