"""From a key's text to its 64-bit id.

A key written as a canonical 64-bit integer is its own id, which makes `42` and `"42"` one key.
Any other key's id is the XXH64 of its UTF-8 bytes, with seed 0. Snapshots depend on both rules.
"""

import numpy as np

from sketchd.native import (
    Bytes,
    Ints,
    byte,
    fallback,
    first_marked,
    kernel,
    le64,
    leaf,
    select,
    word_at,
)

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
def _add_word(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state ^ _round(U(0), word), 27) * P1 + P4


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
    while at + 16 <= end:
        state, at = _add_word(state, U(le64(text, at))), at + 8
    # Keys differ in length, so every step for the last 15 bytes is taken, and then kept or not.
    left = end - at
    state = select(left >= 8, _add_word(state, U(word_at(text, at))), state)
    rest = U(word_at(text, at + (left & 8)))
    state = select(left & 4 > 0, _rotate(state ^ (rest & U(2**32 - 1)) * P1, 23) * P2 + P3, state)
    rest >>= U(8 * (left & 4))
    for i in range(3):
        state = select(i < left & 3, _rotate(state ^ (rest & U(0xFF)) * P5, 11) * P1, state)
        rest >>= U(8)
    state = (state ^ (state >> U(33))) * P2
    state = (state ^ (state >> U(29))) * P3
    return np.int64(state ^ (state >> U(32)))


@leaf
def _canonical_integer(text: Bytes, at: int, end: int) -> tuple[bool, np.int64]:
    """Whether the text is how Python would print a 64-bit integer, and that integer."""
    # Most text is ruled out at once: a digit's high half is 3, and so is that of few others.
    high_halves = U(word_at(text, at)) & U(0xF0F0F0F0F0F0F000) ^ U(0x3030303030303000)
    if first_marked(high_halves) < min(end - at, 8):
        return False, np.int64(0)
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


@leaf
def identify_one(text: Bytes, span: int) -> tuple[np.int64, int]:
    """A key's id and span. An integer that is written as text loses its span."""
    start = span >> SPAN_BITS
    end = start + (span & SPAN_MASK)
    is_integer, value = _canonical_integer(text, start, end)
    return (value, INTEGER) if is_integer else (xxh64(text, start, end), span)


@fallback(lambda call: 4 * len(call.spans))
@kernel
def identify(text: Bytes, spans: Ints, ids: Ints) -> None:
    """Fill in the id of every key that has a span, as `identify_one` does."""
    for i in range(len(spans)):
        if spans[i] != INTEGER:
            ids[i], spans[i] = identify_one(text, spans[i])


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
