"""Arithmetic modulo a prime between 2⁶¹ and 2⁶², which the seed chooses.

With a fixed prime, a matrix whose determinant is that prime would fail under every seed.

`multiply` is Montgomery's: it also divides by 2⁶⁴. Callers let that constant stand, since it
scales whole rows or matrices, and so changes no rank.
"""

from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.toolkit import derive, leaf, multiply_wide, word

U = np.uint64
Residues = NDArray[np.uint64]


class Field(NamedTuple):
    prime: np.uint64
    #: The prime's inverse modulo 2⁶⁴.
    inverse: np.uint64


@lru_cache(maxsize=256)
def random_field(seed: int) -> Field:
    candidates = (derive(seed, "prime", i) >> 2 | 1 << 61 | 1 for i in count())
    prime = next(filter(is_prime, candidates))
    return Field(U(prime), U(pow(prime, -1, 1 << 64)))


def is_prime(odd: int) -> bool:
    """Miller and Rabin's test. These bases make it certain from 39 up to 2⁶⁴."""
    twos = ((odd - 1) & (1 - odd)).bit_length() - 1
    return all(
        pow(base, (odd - 1) >> twos, odd) == 1
        or any(pow(base, (odd - 1) >> shift, odd) == odd - 1 for shift in range(1, twos + 1))
        for base in (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)
    )


@leaf
def draw(seed: int, key: Any, j: int) -> np.uint64:
    """The key's random element number j: one of 2⁶¹ values, all below the prime."""
    return word(seed, key, j) >> U(3)


@leaf
def add(field: Field, a: np.uint64, b: np.uint64) -> np.uint64:
    # Of the two, the wrong one has wrapped around or is too large. `min` needs no branch.
    return min(a + b, a + b - field.prime)


@leaf
def subtract(field: Field, a: np.uint64, b: np.uint64) -> np.uint64:
    return min(a - b, a - b + field.prime)


@leaf
def multiply(field: Field, a: np.uint64, b: np.uint64) -> np.uint64:
    high, low = multiply_wide(a, b)
    return subtract(field, high, multiply_wide(low * field.inverse, field.prime)[0])


@leaf
def divide(field: Field, a: np.uint64, b: np.uint64) -> np.uint64:
    """The x for which `multiply(x, b)` is a, by Fermat's little theorem."""
    exponent = field.prime - U(2)
    while exponent:
        if exponent & U(1):
            a = multiply(field, a, b)
        b, exponent = multiply(field, b, b), exponent >> U(1)
    return a
