"""Compiled readers of numbers and times written as text. What they decline, Python reads."""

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
    """The leading 128 bits of 10**power as two words, and the power of two that they stand at."""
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
    """Each byte as a digit, and a word with the top bit of each that is none."""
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
def _digits(data: Bytes, at: int, end: int, value: np.uint64) -> tuple[np.uint64, int]:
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
    return math.ldexp(float((high >> dropped) + U(rest >= half)), exponent)


@leaf
def read_number(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """A number in JSON's grammar: its kind, its cell, and where it ends."""
    if at + 8 <= len(data):
        kind, cell, after = short_number(data, at)
        if kind != BAD and after <= end:
            return kind, cell, after
    return _read_any_number(data, at, end)


@leaf
def skip_natural(data: Bytes, at: int) -> int:
    """Where a whole number of under 16 digits ends, or -1. The next 16 bytes must exist."""
    size = first_marked(_eight_bytes(data, at)[1])
    if size == 8:
        size += first_marked(_eight_bytes(data, at + 8)[1])
    if not 0 < size < 16 or (size > 1) & (byte(data, at) == ZERO):
        return -1
    after = byte(data, at + size)
    return -1 if after == ord(".") or after | 0x20 == ord("e") else at + size


@leaf
def short_number(data: Bytes, at: int) -> tuple[int, int, int]:
    """One like 1234 or 3.5 that ends within the next eight bytes, which must exist; or BAD."""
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
    digits, at = _digits(data, first, end, U(0))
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
        digits, at = _digits(data, at, end, digits)
        count, power, is_integer = count + at - significant, first - at, False
        if at == first:
            return BAD, 0, at
    if peek(data, at, end) | 0x20 == ord("e"):
        sign = peek(data, at + 1, end)
        first = at + 1 + (sign == ord("-") or sign == ord("+"))
        exponent, at = _digits(data, first, end, U(0))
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


@leaf
def _part(data: Bytes, at: int, end: int, before: int, most: int) -> int:
    """Two digits that follow the byte `before`, or a very negative number."""
    value, stop = _digits(data, at + 1, min(at + 3, end), U(0))
    fits = peek(data, at, end) == before and stop == at + 3 and value <= U(most)
    return np.int64(value) if fits else -(10**9)  # type: ignore[return-value]


@leaf
def read_time(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Epoch milliseconds of 2026-12-20T10:00:00[.123][Z|+01:00], if the text is just that."""
    digits, stop = _digits(data, at, min(at + 4, end), U(0))
    year = np.int64(digits)
    month, day = _part(data, at + 4, end, ord("-"), 12), _part(data, at + 7, end, ord("-"), 31)
    between = ord(" ") if peek(data, at + 10, end) == ord(" ") else ord("T")
    seconds = 3600 * _part(data, at + 10, end, between, 23)
    seconds += 60 * _part(data, at + 13, end, ord(":"), 59) + _part(
        data, at + 16, end, ord(":"), 59
    )
    is_leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    last_day = 28 + is_leap if month == 2 else 30 + (month + month // 8) % 2
    if stop != at + 4 or year < 1 or month < 1 or not 1 <= day <= last_day or seconds < 0:
        return False, 0
    at, milliseconds = at + 19, 0
    if peek(data, at, end) == ord("."):
        digits, stop = _digits(data, at + 1, min(at + 4, end), U(0))
        if stop == at + 1:
            return False, 0
        milliseconds = np.int64(digits) * (1, 10, 100)[at + 4 - stop]  # type: ignore[assignment]
        _, at = _digits(data, stop, end, U(0))
    zone = peek(data, at, end)
    if zone == ord("+") or zone == ord("-"):
        minutes = 60 * _part(data, at, end, zone, 23) + _part(data, at + 3, end, ord(":"), 59)
        if minutes < 0:
            return False, 0
        seconds += 60 * (minutes if zone == ord("-") else -minutes)
        at += 6
    else:
        at += zone == ord("Z")
    # Years that start in March put the leap day last.
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400
    days += (153 * ((month + 9) % 12) + 2) // 5 + day - 719469
    return at == end, (days * 86400 + seconds) * 1000 + milliseconds  # type: ignore[return-value]
