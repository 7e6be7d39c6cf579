"""Compiled readers of numbers written as text. Python reads whatever they call BAD."""

import math

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from sketchd.decode.columns import BAD, FLOAT, INT
from sketchd.native import (
    EACH_BYTE,
    HIGH_BITS,
    Bytes,
    byte,
    first_marked,
    le64,
    leaf,
    multiply_wide,
)

U = np.uint64
ZERO = ord("0")
_MAX_POWER = 150
_TENS = np.array([10**power for power in range(9)], np.uint64)
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


def _wide_power(power: int) -> tuple[int, int, int]:
    """The leading 128 bits of 10**power as two words, and the power of two that scales them."""
    scaled = (1 << 1024) * 10 ** max(power, 0) // 10 ** max(-power, 0)
    extra = scaled.bit_length() - 128
    return scaled >> extra + 64, (scaled >> extra) % 2**64, extra - 1024


_POWERS = [_wide_power(power) for power in range(-_MAX_POWER, _MAX_POWER + 1)]
_POWER_WORDS = np.array([power[:2] for power in _POWERS], np.uint64)
_POWER_SHIFTS = np.array([power[2] for power in _POWERS])


@leaf
def peek(data: Bytes, at: int, end: int) -> int:
    """The byte at a position, or -1 past the end."""
    return byte(data, at) if at < end else -1


@leaf
def _eight_bytes(data: Bytes, at: int) -> tuple[np.uint64, np.uint64]:
    """Eight bytes as digit values, and a word whose top bits mark the bytes that are not digits."""
    word = U(le64(data, at)) ^ U(ZERO) * EACH_BYTE
    return word, (word + U(0x76) * EACH_BYTE | word) & HIGH_BITS


@leaf
def _decimal(word: np.uint64, count: int) -> np.uint64:
    """The number that a word's first digits spell, with no branch on how many there are."""
    packed = word << U(64 - 8 * count)
    packed = (packed * U(10 << 8 | 1)) >> U(8) & U(0x00FF00FF00FF00FF)
    packed = (packed * U(100 << 16 | 1)) >> U(16) & U(0x0000FFFF0000FFFF)
    return (packed * U(10_000 << 32 | 1)) >> U(32)


@leaf
def read_digits(data: Bytes, at: int, end: int, value: np.uint64) -> tuple[np.uint64, int]:
    """Append the digits that start here to a value. Returns it, and where they end."""
    while at < end and at + 8 <= len(data):
        word, others = _eight_bytes(data, at)
        count = min(first_marked(others), end - at)
        if count == 0:
            return value, at
        value, at = value * _TENS[U(count)] + _decimal(word, count), at + count
        if count < 8:
            return value, at
    while at < end and 0 <= byte(data, at) - ZERO <= 9:
        value = value * U(10) + U(byte(data, at) - ZERO)
        at += 1
    return value, at


@leaf
def _nearest_float(digits: np.uint64, power: int) -> float:
    """digits × 10**power, correctly rounded; or NaN if 128 bits cannot tell (Eisel and Lemire)."""
    if digits <= U(2**53) and abs(power) <= 22:
        exact = _EXACT_POWERS[abs(power)]
        return float(float(digits) / exact if power < 0 else float(digits) * exact)
    if digits == U(0) or abs(power) > _MAX_POWER:
        return math.nan
    zeros = leading_zeros(digits)
    high, low = multiply_wide(digits << zeros, _POWER_WORDS[power + _MAX_POWER, 0])
    carried, _ = multiply_wide(digits << zeros, _POWER_WORDS[power + _MAX_POWER, 1])
    low += carried
    high += U(low < carried)
    # The true product lies less than two units of `low` above this one.
    dropped = U(10) + (high >> U(63))
    half = U(1) << (dropped - U(1))
    rest = high & (half + half - U(1))
    if (rest == half and low == U(0)) or (rest == half - U(1) and low >= U(2**64 - 2)):
        return math.nan
    exponent = np.int64(dropped) + 128 + _POWER_SHIFTS[power + _MAX_POWER] - np.int64(zeros)
    return math.ldexp(float((high >> dropped) + U(rest >= half)), int(exponent))


@leaf
def read_number(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """A number in JSON's grammar: its kind, its cell, and where it ends."""
    if at + 8 <= len(data):
        kind, cell, after = short_number(data, at)
        if kind != BAD and after <= end:
            return kind, cell, after
    return _read_any_number(data, at, end)


@leaf
def short_number(data: Bytes, at: int) -> tuple[int, int, int]:
    """A number like 1234 or 3.5 that ends in the next eight bytes, which must exist; or BAD."""
    word, others = _eight_bytes(data, at)
    whole = first_marked(others)
    if 0 < whole < 8 and (whole == 1) | (word & U(0xFF) != U(0)):
        after = byte(data, at + whole)
        if after != ord(".") and after | 0x20 != ord("e"):
            return INT, int(np.int64(_decimal(word, whole))), at + whole
        size = first_marked(others & (others - U(1)))
        if after == ord(".") and whole + 1 < size < 8 and byte(data, at + size) | 0x20 != ord("e"):
            before_point = (U(1) << U(8 * whole)) - U(1)
            digits = _decimal(word & before_point | word >> U(8) & ~before_point, size - 1)
            value = np.int64(digits) / _EXACT_POWERS[U(size - whole - 1)]
            return FLOAT, int(np.float64(value).view(np.int64)), at + size
    return BAD, 0, at


@leaf
def _read_any_number(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    negative = peek(data, at, end) == ord("-")
    first = at + negative
    digits, at = read_digits(data, first, end, U(0))
    count, power, is_integer = at - first, 0, True
    if count == 0 or (count > 1) & (byte(data, first) == ZERO):
        return BAD, 0, at
    if peek(data, at, end) == ord("."):
        first = at = at + 1
        if digits == U(0) and count == 1:
            count = 0
            while peek(data, at, end) == ZERO:
                at += 1
        significant = at
        digits, at = read_digits(data, at, end, digits)
        count, power, is_integer = count + at - significant, first - at, False
        if at == first:
            return BAD, 0, at
    if peek(data, at, end) | 0x20 == ord("e"):
        sign = peek(data, at + 1, end)
        first = at + 1 + (sign == ord("-") or sign == ord("+"))
        exponent, at = read_digits(data, first, end, U(0))
        if not 0 < at - first <= 3:
            return BAD, 0, at
        power += -np.int64(exponent) if sign == ord("-") else np.int64(exponent)  # type: ignore[assignment]
        is_integer = False
    if count > 19 or (is_integer and digits >= U(2**63)):
        return BAD, 0, at
    if is_integer:
        return INT, -np.int64(digits) if negative else np.int64(digits), at  # type: ignore[return-value]
    value = _nearest_float(digits, power)
    bits = np.float64(-value if negative else value).view(np.int64)
    return BAD if math.isnan(value) else FLOAT, bits, at  # type: ignore[return-value]
