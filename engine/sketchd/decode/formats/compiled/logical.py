"""Compiled conversions of dates, timestamps, decimals and UUIDs, to what the library path gives."""

from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import BAD, INT, TEXT
from sketchd.native import Bytes, Ints, byte, leaf
from sketchd.simd import copy_items

#: Written as `isoformat` does: a date; a timestamp, in UTC or not; and the same in milliseconds.
DATE, UTC_TIME, LOCAL_TIME, UTC_MILLIS, LOCAL_MILLIS = range(5)
#: These take a span: of a big-endian integer, of the same in base64, and of a UUID's text.
DECIMAL, BASE64_DECIMAL, UUID = range(5, 8)
LONGEST_TEXT = 36
MAX_SCALE = 18
DAY_NANOS = 86_400 * 10**9

_DAY = DAY_NANOS // 1000
_YEAR_10000 = 2_932_897 * _DAY
_UTC = np.frombuffer(b"+00:00", np.uint8)
_TENS = np.array([10**power for power in range(19)])
_SEXTETS = np.full(256, -1)
_SEXTETS[list(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/")] = range(64)


class LogicalType(NamedTuple):
    form: int
    #: The nanoseconds in one count of a time, or the scale of a decimal.
    unit: int = 0


@leaf
def write_logical(type: Ints, data: Bytes, cell: int, out: Bytes, at: int) -> tuple[int, int]:
    """A value's kind and cell, with any text at `at`. BAD for one that is not plain."""
    form, unit, start, size = type[0], type[1], cell >> SPAN_BITS, cell & SPAN_MASK
    if form == UUID:
        end = _copy_uuid(data, start, size, out, at)
    elif form >= DECIMAL:
        fits, unscaled = _unscaled(data, start, size, form == BASE64_DECIMAL)
        if fits and unscaled % _TENS[unit] == 0:
            return INT, unscaled // _TENS[unit]
        end = _write_decimal(unscaled, unit, out, at) if fits else -1
    else:
        end = _write_time(cell, unit, form, out, at)
    return (BAD, 0) if end < 0 else (TEXT, at << SPAN_BITS | end - at)


@leaf
def _write_digits(number: int, count: int, then: int, out: Bytes, at: int) -> int:
    """Write the last `count` digits, and the character `then` unless it is 0."""
    rest = np.uint64(number)
    for position in range(at + count - 1, at - 1, -1):
        out[np.uint64(position)] = np.uint64(ord("0")) + rest % np.uint64(10)
        rest //= np.uint64(10)
    out[np.uint64(at + count)] = then
    return at + count + (then != 0)


@leaf
def _write_time(count: int, nanos: int, form: int, out: Bytes, at: int) -> int:
    if count < 0 or (nanos >= 1000 and count >= _YEAR_10000 // (nanos // 1000)):
        return -1
    micros = count * (nanos // 1000) if nanos >= 1000 else count // 1000
    # Howard Hinnant's civil_from_days: years start in March, so that leap days come last.
    era, day = divmod(micros // _DAY + 719_468, 146_097)
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= 365 * year + year // 4 - year // 100
    month = (5 * day + 2) // 153
    at = _write_digits(400 * era + year + (month >= 10), 4, ord("-"), out, at)
    at = _write_digits((month + 2) % 12 + 1, 2, ord("-"), out, at)
    at = _write_digits(day - (153 * month + 2) // 5 + 1, 2, ord("T"), out, at)
    if form == DATE:
        return at - 1
    seconds, fraction = divmod(micros % _DAY, 10**6)
    at = _write_digits(seconds // 3600, 2, ord(":"), out, at)
    at = _write_digits(seconds // 60 % 60, 2, ord(":"), out, at)
    at = _write_digits(seconds % 60, 2, ord("."), out, at)
    if form >= UTC_MILLIS:
        return _write_digits(fraction // 1000, 3, ord("Z") * (form == UTC_MILLIS), out, at)
    at = _write_digits(fraction, 6, 0, out, at) if fraction else at - 1
    for i in range(len(_UTC) * (form == UTC_TIME)):
        out[at + i] = _UTC[i]
    return at + len(_UTC) * (form == UTC_TIME)


@leaf
def _unscaled(data: Bytes, at: int, size: int, is_base64: bool) -> tuple[bool, int]:
    """Whether the bytes are a signed integer of under eight bytes, and that integer."""
    number = bits = 0
    if is_base64:
        if size % 4 or not 0 < size <= 12:
            return False, 0
        for _ in range(2):
            size -= byte(data, at + size - 1) == ord("=")
    while not is_base64 and size > 7 and np.int8(byte(data, at)) == -(byte(data, at + 1) >> 7):
        at, size = at + 1, size - 1  # A fixed size is filled with the sign.
    for position in range(at, at + min(size, 12)):
        part = _SEXTETS[byte(data, position)] if is_base64 else byte(data, position)
        width = 6 if is_base64 else 8
        if part < 0:
            return False, 0
        number, bits = number << width | part, bits + width
    whole = bits - bits % 8
    return 0 < whole < 64, number >> bits % 8 << 64 - whole >> 64 - whole


@leaf
def _write_decimal(unscaled: int, scale: int, out: Bytes, at: int) -> int:
    magnitude, digits = abs(unscaled), 1
    while magnitude >= _TENS[digits]:
        digits += 1
    if digits - scale < -5:  # Python would write an exponent.
        return -1
    out[at] = ord("-")
    whole, fraction = divmod(magnitude, _TENS[scale])
    at = _write_digits(whole, max(digits - scale, 1), ord("."), out, at + (unscaled < 0))
    return _write_digits(fraction, scale, 0, out, at)


@leaf
def _copy_uuid(data: Bytes, start: int, size: int, out: Bytes, at: int) -> int:
    if size != LONGEST_TEXT:
        return -1
    is_canonical = True
    for i in range(size):
        char = byte(data, start + i)
        is_hex = (ord("0") <= char) & (char <= ord("9")) | (ord("a") <= char) & (char <= ord("f"))
        is_canonical &= char == ord("-") if i in (8, 13, 18, 23) else is_hex
    copy_items(out, at, data, start, size)
    return at + size if is_canonical else -1
