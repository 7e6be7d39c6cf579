"""Compiled reading of JSON's strings."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import BAD, ESCAPED, TEXT
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.decode.literals import peek
from sketchd.native import Bytes, byte, leaf
from sketchd.simd import WIDTH, copy_items, first_set, special_chars

QUOTE, BACKSLASH = b'"\\'
_UNESCAPED = np.zeros(256, np.int64)
_UNESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')


@leaf
def read_string(data: Bytes, start: int, end: int) -> tuple[int, int, int]:
    """The string that starts after a quote: TEXT, ESCAPED or BAD; its span; and where it ends."""
    at, seen, kind = start, 0, TEXT
    while 0 <= at < end:
        if at + WIDTH <= len(data):  # Near the buffer's end, go a byte at a time.
            plain = first_set(special_chars(data, at))
            at += plain
            if plain == WIDTH or at >= end:
                continue
        char = byte(data, at)
        if char == QUOTE:
            span = start << SPAN_BITS | at - start
            is_valid = at - start <= SPAN_MASK and (seen < 0x80 or is_utf8(data, span))
            return kind if is_valid else BAD, span, at + 1
        if char < 0x20:
            break
        if char == BACKSLASH:
            kind, at = ESCAPED, _escape(data, at, end)[1]
        else:
            at, seen = at + 1, seen | char
    return BAD, 0, end


@leaf
def unescape(data: Bytes, span: int, out: Bytes, used: int) -> int:
    """Write out an ESCAPED string, which never grows by it. Returns the position after it."""
    at = span >> SPAN_BITS
    end = at + (span & SPAN_MASK)
    while at < end:
        if at + WIDTH <= len(data) and used + WIDTH <= len(out):
            plain = min(first_set(special_chars(data, at)), end - at)
            copy_items(out, used, data, at, WIDTH)
            at, used = at + plain, used + plain
            if at == end:
                break
        point, more = byte(data, at), 0
        if point == BACKSLASH:
            point, at = _escape(data, at, end)
            more = int(point >= 0x80) + int(point >= 0x800) + int(point >= 0x10000)
        else:
            at += 1
        out[np.uint64(used)] = point >> 6 * more | (0xFF80 >> more & 0xFF if more else 0)
        for i in range(more):
            out[np.uint64(used + 1 + i)] = 0x80 | point >> 6 * (more - 1 - i) & 0x3F
        used += 1 + more
    return used


@leaf
def _escape(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The code point of the escape that starts here, and where it ends; -1 if it is invalid."""
    char = _UNESCAPED[peek(data, at + 1, end) & 0xFF]
    if char > 0:
        return char, at + 2
    point, at = _code_unit(data, at, end), at + 6
    if 0xD800 <= point < 0xDC00:
        low = _code_unit(data, at, end) - 0xDC00
        point, at = 0x10000 + (point - 0xD800 << 10) + low if 0 <= low < 0x400 else -1, at + 6
    return point, -1 if point < 0 or 0xDC00 <= point < 0xE000 else at


@leaf
def _code_unit(data: Bytes, at: int, end: int) -> int:
    """The value of the \\uXXXX that starts here, or -1."""
    if at + 6 > end or byte(data, at) != BACKSLASH or byte(data, at + 1) != ord("u"):
        return -1
    unit = 0
    for position in range(at + 2, at + 6):
        char = byte(data, position)
        if not (ord("0") <= char <= ord("9") or ord("a") <= char | 0x20 <= ord("f")):
            return -1
        unit = unit << 4 | (char & 15) + 9 * (char >> 6)
    return unit
