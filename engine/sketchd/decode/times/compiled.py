"""The compiled reader of epoch numbers, dates in digits and ISO 8601. Python reads the rest."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import FLOAT, INT, TEXT
from sketchd.decode.literals import peek, read_digits, read_number
from sketchd.native import Bytes, Ints, fallback, kernel, leaf

#: What a cell gave. A `LOCAL` time names no zone, and is counted as if it were in UTC.
UNREAD, INSTANT, LOCAL, AMBIGUOUS = range(4)
#: The units of epoch numbers, in nanoseconds.
UNITS = {"d": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DAY = UNITS["d"]

U = np.uint64


@fallback(lambda call: 6 * len(call.kinds))
@kernel
def read_times(kinds: Bytes, cells: Ints, text: Bytes, unit: int) -> tuple[Bytes, Ints]:
    """Each cell's outcome and its epoch milliseconds. A `unit` of 0 leaves it to the number."""
    outcomes, times = np.zeros(len(kinds), np.uint8), np.zeros(len(kinds), np.int64)
    for i in range(len(kinds)):
        kind, cell = int(np.int64(kinds[i])), cells[i]
        if kind == TEXT:
            start = cell >> SPAN_BITS
            end = start + (cell & SPAN_MASK)
            if peek(text, start + 4, end) == ord("-"):
                outcomes[i], times[i] = _iso(text, start, end)
                if outcomes[i] != UNREAD:
                    continue
            kind, cell, stop = read_number(text, start, end)
            if stop != end:
                continue
        if kind == INT:
            outcomes[i], times[i] = _number(float(cell), cell, unit)
        elif kind == FLOAT:
            outcomes[i], times[i] = _number(float(np.int64(cell).view(np.float64)), -1, unit)
    return outcomes, times


@leaf
def _number(count: float, exact: int, unit: int) -> tuple[int, int]:
    """`exact` is the count if it came as an integer, since a float cannot hold nanoseconds."""
    if not count >= 0:
        return UNREAD, 0
    if unit == 0:
        if count < 2.1e16:
            whole = exact if exact >= 0 else int(count)
            outcome, time = _date_in_digits(whole)
            if outcome != UNREAD:
                has_seconds = 1e13 < count < 1e14
                return outcome, time + (round(1000 * (count - whole)) if has_seconds else 0)
        # The size tells the unit, rightly from 1973 to 5138.
        unit = 10**9 if count < 1e11 else 10**6 if count < 1e14 else 10**3 if count < 1e17 else 1
    # The nudge keeps 1700000000.001 seconds, which a float holds slightly low, in its millisecond.
    milliseconds = count / (1e6 / unit) + 5e-4
    if milliseconds > 1e18:
        return UNREAD, 0
    if exact < 0:
        time = int(milliseconds)
    elif unit >= 10**6:
        time = exact * (unit // 10**6)
    else:
        time = exact // 10**3 if unit == 10**3 else exact // 10**6
    return LOCAL if unit == _DAY else INSTANT, time


@leaf
def _date_in_digits(number: int) -> tuple[int, int]:
    """Reads 20260304, alone or followed by 1005, 100500 or 100500123, from 1970 to 2099."""
    for missing in (10**9, 10**7, 10**5, 10**3, 1):
        if 1970 * 10**13 // missing <= number < 2100 * 10**13 // missing:
            date, clock = divmod(number * missing, 10**9)
            year, month, day = date // 10**4, date // 100 % 100, date % 100
            hour, minute, milliseconds = clock // 10**7, clock // 10**5 % 100, clock % 10**5
            if _is_date(year, month, day) and hour < 24 and minute < 60 and milliseconds < 60_000:
                minutes = (_days(year, month, day) * 24 + hour) * 60 + minute
                # With the hour alone, it is also a likely count of seconds: 2032 to 2036.
                return AMBIGUOUS if missing == 10**7 else LOCAL, minutes * 60_000 + milliseconds
    return UNREAD, 0


@leaf
def _iso(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Reads 2026-12-20[T10:00:00[.123][Z|+01[[:]00]]], if the text is just that."""
    digits, stop = read_digits(data, at, min(at + 4, end), U(0))
    year = int(np.int64(digits))
    month, day = _part(data, at + 4, end, ord("-"), 12), _part(data, at + 7, end, ord("-"), 31)
    if stop != at + 4 or year < 1 or not _is_date(year, month, day):
        return UNREAD, 0
    time = _days(year, month, day) * 86_400_000
    if at + 10 == end:
        return LOCAL, time
    between = ord(" ") if peek(data, at + 10, end) == ord(" ") else ord("T")
    seconds = 3600 * _part(data, at + 10, end, between, 23)
    seconds += 60 * _part(data, at + 13, end, ord(":"), 59)
    seconds += _part(data, at + 16, end, ord(":"), 59)
    if seconds < 0:
        return UNREAD, 0
    at, time = at + 19, time + 1000 * seconds
    if peek(data, at, end) == ord(".") or peek(data, at, end) == ord(","):
        digits, stop = read_digits(data, at + 1, min(at + 4, end), U(0))
        if stop == at + 1:
            return UNREAD, 0
        time += int(np.int64(digits)) * (1, 10, 100)[at + 4 - stop]
        _, at = read_digits(data, stop, end, U(0))
    if at == end:
        return LOCAL, time
    sign = peek(data, at, end)
    if sign == ord("Z") and at + 1 == end:
        return INSTANT, time
    minutes = 60 * _part(data, at, end, sign, 23)
    if end != at + 3:
        before = ord(":") if end == at + 6 else peek(data, at + 2, end)
        minutes += _part(data, end - 3, end, before, 59) if at + 5 <= end <= at + 6 else -(10**9)
    if minutes < 0 or (sign != ord("+") and sign != ord("-")):
        return UNREAD, 0
    return INSTANT, time + 60_000 * (minutes if sign == ord("-") else -minutes)


@leaf
def _part(data: Bytes, at: int, end: int, before: int, most: int) -> int:
    """Two digits that follow the byte `before`, or a very negative number."""
    value, stop = read_digits(data, at + 1, min(at + 3, end), U(0))
    fits = peek(data, at, end) == before and stop == at + 3 and value <= U(most)
    return int(np.int64(value)) if fits else -(10**9)


@leaf
def _is_date(year: int, month: int, day: int) -> bool:
    is_leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    last_day = 28 + is_leap if month == 2 else 30 + (month + month // 8) % 2
    return 1 <= month <= 12 and 1 <= day <= last_day


@leaf
def _days(year: int, month: int, day: int) -> int:
    """Days since 1970. Years that start in March put the leap day last."""
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400
    return days + (153 * ((month + 9) % 12) + 2) // 5 + day - 719469
