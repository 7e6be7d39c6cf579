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

#: Keys are hashed this many at a time, so that their words stay in the cache.
_RUN = 256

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
def _add_byte(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state ^ (word & U(0xFF)) * P5, 11) * P1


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
    left = end - at
    return _finish(state, U(word_at(text, at)), U(word_at(text, at + (left & 8))), left)


@leaf
def _finish(state: np.uint64, word: np.uint64, rest: np.uint64, left: int) -> np.int64:
    """Add under 16 bytes: a whole word if there is one, and the rest. It has no branch."""
    state = select(left >= 8, _add_word(state, word), state)
    state = select(left & 4 > 0, _rotate(state ^ (rest & U(2**32 - 1)) * P1, 23) * P2 + P3, state)
    rest >>= U(8 * (left & 4))
    state = select(left & 3 > 0, _add_byte(state, rest), state)
    state = select(left & 3 > 1, _add_byte(state, rest >> U(8)), state)
    state = select(left & 3 > 2, _add_byte(state, rest >> U(16)), state)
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


@leaf
def _may_be_integer(word: np.uint64, length: int) -> bool:
    """Whether each of a key's first eight bytes, but for a sign, has a digit's high half."""
    others = word & U(0xF0F0F0F0F0F0F000) ^ U(0x3030303030303000)
    return bool(others << U(64 - 8 * min(max(length, 1), 8)) == 0)


@fallback(lambda call: 6 * len(call.spans))
@kernel
def identify(text: Bytes, spans: Ints, ids: Ints) -> None:
    """Fill in the id of every key that has a span. Integers written as text lose their span."""
    words, rests, is_left = np.empty(_RUN, U), np.empty(_RUN, U), np.empty(_RUN, np.bool_)
    for first in range(0, len(spans), _RUN):
        some, found, any_left = spans[first : first + _RUN], ids[first : first + _RUN], False
        for i in range(len(some)):
            start = max(some[i], 0) >> SPAN_BITS
            words[i], rests[i] = U(word_at(text, start)), U(word_at(text, start + (some[i] & 8)))
        # Most keys are short text. With the loads done, this loop becomes vector instructions.
        for i in range(len(some)):
            length, has_text = some[i] & SPAN_MASK, some[i] != INTEGER
            found[i] = select(
                has_text, _finish(P5 + U(length), words[i], rests[i], length), found[i]
            )
            is_left[i] = has_text & ((length >= 16) | _may_be_integer(words[i], length))
            any_left |= is_left[i]
        for i in range(len(some) if any_left else 0):
            if is_left[i]:
                start = some[i] >> SPAN_BITS
                end = start + (some[i] & SPAN_MASK)
                is_integer, value = _canonical_integer(text, start, end)
                found[i], some[i] = (
                    (value, INTEGER) if is_integer else (xxh64(text, start, end), some[i])
                )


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
