"""From a key's text to its 64-bit id.

A key written as a canonical 64-bit integer is its own id, which makes `42` and `"42"` one key.
Any other key's id is the XXH64 of its UTF-8 bytes, with seed 0. Snapshots depend on both rules.
"""

import numpy as np

from sketchd.native import Bytes, Ints, byte, fallback, kernel, le32, le64, leaf

#: The span of a key that is an integer, and so needs no text.
INTEGER = -1
#: A span is `start << SPAN_BITS | length`.
SPAN_BITS = 24
SPAN_MASK = (1 << SPAN_BITS) - 1

U = np.uint64
P1, P2, P3 = U(0x9E3779B185EBCA87), U(0xC2B2AE3D27D4EB4F), U(0x165667B19E3779F9)
P4, P5 = U(0x85EBCA77C2B2AE63), U(0x27D4EB2F165667C5)


@leaf
def _rotate(word: np.uint64, bits: int) -> np.uint64:
    return (word << U(bits)) | (word >> U(64 - bits))


@leaf
def _round(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state + word * P2, 31) * P1


@leaf
def xxh64(text: Bytes, at: int, end: int) -> np.int64:
    length, state = end - at, P5
    if length >= 32:
        a, b, c, d = P1 + P2, P2, U(0), U(0) - P1
        while at + 32 <= end:
            a, b = _round(a, U(le64(text, at))), _round(b, U(le64(text, at + 8)))
            c, d = _round(c, U(le64(text, at + 16))), _round(d, U(le64(text, at + 24)))
            at += 32
        state = _rotate(a, 1) + _rotate(b, 7) + _rotate(c, 12) + _rotate(d, 18)
        for lane in (a, b, c, d):
            state = (state ^ _round(U(0), lane)) * P1 + P4
    state += U(length)
    while at + 8 <= end:
        state = _rotate(state ^ _round(U(0), U(le64(text, at))), 27) * P1 + P4
        at += 8
    if at + 4 <= end:
        state = _rotate(state ^ (U(le32(text, at)) * P1), 23) * P2 + P3
        at += 4
    while at < end:
        state = _rotate(state ^ (U(byte(text, at)) * P5), 11) * P1
        at += 1
    state = (state ^ (state >> U(33))) * P2
    state = (state ^ (state >> U(29))) * P3
    return np.int64(state ^ (state >> U(32)))


@leaf
def _canonical_integer(text: Bytes, at: int, end: int) -> tuple[bool, np.int64]:
    """Whether the text is how Python would print a 64-bit integer, and that integer."""
    negative = at < end and byte(text, at) == ord("-")
    at += negative
    if not 0 < end - at <= 19 or (byte(text, at) == ord("0") and (negative or end - at > 1)):
        return False, np.int64(0)
    magnitude = U(0)
    for position in range(at, end):
        digit = byte(text, position) - ord("0")
        if not 0 <= digit <= 9:
            return False, np.int64(0)
        magnitude = magnitude * U(10) + U(digit)
    fits = bool(magnitude <= U(2**63 - 1) + U(negative))
    return fits, np.int64(U(0) - magnitude if negative else magnitude)


@fallback(lambda call: 2 * len(call.spans))
@kernel
def identify(text: Bytes, spans: Ints, ids: Ints) -> None:
    """Fill in the id of every key that has a span. Integers written as text lose their span."""
    for i in range(len(spans)):
        if spans[i] != INTEGER:
            start = spans[i] >> SPAN_BITS
            end = start + (spans[i] & SPAN_MASK)
            is_integer, value = _canonical_integer(text, start, end)
            if is_integer:
                ids[i], spans[i] = value, INTEGER
            else:
                ids[i] = xxh64(text, start, end)


@fallback(lambda call: len(call.spans))
@kernel
def gather_text(text: Bytes, spans: Ints, shift: int) -> tuple[Bytes, Ints]:
    """Copy just the text that the spans use. The new spans assume it is placed at `shift`."""
    size = 0
    for span in spans:
        size += 0 if span == INTEGER else span & SPAN_MASK
    packed, moved, at = np.empty(size, np.uint8), spans.copy(), 0
    for i in range(len(spans)):
        if spans[i] != INTEGER:
            start, length = spans[i] >> SPAN_BITS, spans[i] & SPAN_MASK
            for j in range(length):
                packed[at + j] = byte(text, start + j)
            moved[i] = (shift + at) << SPAN_BITS | length
            at += length
    return packed, moved
