"""The compiled reader of ISO 8601 times. What it declines, Python reads."""

import numpy as np

from sketchd.decode.literals import peek, read_digits
from sketchd.native import Bytes, leaf

U = np.uint64


@leaf
def _part(data: Bytes, at: int, end: int, before: int, most: int) -> int:
    """Two digits that follow the byte `before`, or a very negative number."""
    value, stop = read_digits(data, at + 1, min(at + 3, end), U(0))
    fits = peek(data, at, end) == before and stop == at + 3 and value <= U(most)
    return np.int64(value) if fits else -(10**9)  # type: ignore[return-value]


@leaf
def read_time(data: Bytes, at: int, end: int) -> tuple[bool, int]:
    """Epoch milliseconds of 2026-12-20T10:00:00[.123][Z|+01:00], if the text is just that."""
    digits, stop = read_digits(data, at, min(at + 4, end), U(0))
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
        digits, stop = read_digits(data, at + 1, min(at + 4, end), U(0))
        if stop == at + 1:
            return False, 0
        milliseconds = np.int64(digits) * (1, 10, 100)[at + 4 - stop]  # type: ignore[assignment]
        _, at = read_digits(data, stop, end, U(0))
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
