"""From a float back to the decimal that was written, and on to its residue modulo a prime.

A float stands for the shortest decimal that rounds to it, as `repr` prints it. That is the
written one whenever it had at most 15 significant digits.
"""

import sys
from functools import lru_cache

import numpy as np

from sketchd.toolkit import Floats, Ints, Mask, fallback, kernel, leaf, multiply_wide
from sketchd_plugins.rank.field import Field, Residues, multiply, subtract

U = np.uint64
_FIVES = np.array([5**places for places in range(28)], np.uint64)
_MOST_PLACES = 324
_UNKNOWN = -1000


def to_decimals(values: Floats) -> tuple[Ints, Ints]:
    """Each magnitude as `digits / 10**places`."""
    digits, places = _recover(np.abs(values))
    if len(rare := np.flatnonzero(places == _UNKNOWN)):
        distinct, codes = np.unique(np.abs(values[rare]), return_inverse=True)
        digits[rare], places[rare] = np.array(list(map(_parse, distinct.tolist())))[codes].T
    return digits, places


def precision(values: Floats, digits: Ints) -> tuple[Mask, Mask]:
    """Which values may have been rounded on their way here, and which cannot be recovered."""
    sizes, long = np.abs(values), digits >= 10**15
    huge, tiny = sizes >= 2**53, (sizes < sys.float_info.min) & (sizes > 0)
    return huge | (long & (sizes != digits)), (huge & long) | tiny


def to_residues(field: Field, values: Floats, digits: Ints, places: Ints) -> Residues:
    return _reduce(field, values, digits, places, _tenths(int(field.prime)))


def _parse(size: float) -> tuple[int, int]:
    mantissa, _, exponent = repr(size).partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).rstrip("0")
    return int(digits), len(digits) - len(whole) - int(exponent or 0)


@lru_cache(maxsize=256)
def _tenths(prime: int) -> Residues:
    """10⁻ⁱ at position `_MOST_PLACES + i`, times the 2⁶⁴ that `multiply` takes out."""
    tenth, powers = pow(10, -1, prime), [(10**_MOST_PLACES << 64) % prime]
    for _ in range(2 * _MOST_PLACES):
        powers.append(powers[-1] * tenth % prime)
    return np.array(powers, np.uint64)


@leaf
def _shortest(bits: np.uint64) -> tuple[np.int64, np.int64]:
    """Try 14 or 15 digits, then more, until the nearest decimal rounds to this float.

    The float is `mantissa / 2**halvings`, and 10**places times it is worked out exactly in 128
    bits. That reaches from about 1e-9 to 1e14. The rest, and ties, are left to `repr`.
    """
    mantissa = bits & U(2**52 - 1) | U(2**52)
    halvings = 1075 - np.int64(bits >> U(52))
    places = 13 - ((52 - halvings) * 78913 >> 18)  # 78913 / 2¹⁸ is log₁₀ 2.
    while 0 <= places < len(_FIVES) and 0 < halvings - places < 64:
        shift = U(halvings - places)
        high, low = multiply_wide(mantissa, _FIVES[places])
        below = high << (U(64) - shift) | low >> shift
        down = low & ((U(1) << shift) - U(1))
        up = (U(1) << shift) - down
        gap = min(down, up)
        if U(2) * gap < _FIVES[places]:
            # Just below a power of two the floats lie twice as close.
            if down == up or (mantissa == U(2**52) and gap):
                break
            return np.int64(below) + (up < down), places
        places += 1
    return np.int64(0), np.int64(_UNKNOWN)


@fallback(lambda call: 3 * len(call.sizes))
@kernel
def _recover(sizes: Floats) -> tuple[Ints, Ints]:
    digits, places = np.empty(len(sizes), np.int64), np.zeros(len(sizes), np.int64)
    bits = sizes.view(np.uint64)
    for i in range(len(sizes)):
        if sizes[i] < 2.0**53 and sizes[i] == np.floor(sizes[i]):
            digits[i] = sizes[i]
        else:
            digits[i], places[i] = _shortest(bits[i])
    return digits, places


@fallback(lambda call: len(call.values))
@kernel
def _reduce(field: Field, values: Floats, digits: Ints, places: Ints, tenths: Residues) -> Residues:
    residues = np.empty(len(values), np.uint64)
    for i in range(len(values)):
        size = multiply(field, U(digits[i]), tenths[_MOST_PLACES + places[i]])
        residues[i] = subtract(field, U(0), size) if values[i] < 0 else size
    return residues
