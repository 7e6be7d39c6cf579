"""Inner products of floats with no rounding, at the speed of BLAS (Ozaki and others, 2012).

Each column is cut into a few slices of small integers, whose inner products floats hold exactly.
"""

from typing import Any

import numpy as np

from sketchd.native import Floats, Ints

#: Sums of this many products of two slices stay below 2 ** 53.
_ROWS, _SLICE_BITS = 2**13, 20
#: Values further apart than this many bits take too many slices to pay.
MOST_SPREAD = 120
#: Below this, the factor that scales a slice could overflow.
LEAST_POWER = -1000


def exact_products(columns: Floats, signs: Floats, least: int) -> Any:
    """`(columns * signs) @ columns.T` as Python integers, in units of 2 ** (2 * least).

    Every value must be a multiple of 2 ** least.
    """
    total = np.zeros((len(columns), len(columns)), object)
    for start in range(0, len(signs), _ROWS):
        slices, owners, powers = _slices(columns[:, start : start + _ROWS], least)
        some = signs[start : start + _ROWS]
        sums = slices @ (slices if (some == 1).all() else slices * some).T
        shifts = (powers[:, None] + powers - 2 * least).astype(object)
        np.add.at(total, (owners[:, None], owners), sums.astype(np.int64).astype(object) << shifts)
    return total


def _slices(rest: Floats, least: int) -> tuple[Floats, Ints, Ints]:
    """Rows of whole numbers, the column that each is part of, and its power of two."""
    owners, found = np.arange(len(rest)), []
    while (largest := np.maximum(rest.max(axis=1), -rest.min(axis=1))).any():
        rest, owners = rest[largest > 0], owners[largest > 0]
        powers = np.maximum(np.frexp(largest[largest > 0])[1] - _SLICE_BITS, least).astype(np.int64)
        whole = np.trunc(rest * np.ldexp(1.0, -powers)[:, None])
        rest -= whole * np.ldexp(1.0, powers)[:, None]
        found.append((whole, owners, powers))
    slices, owners, powers = map(np.concatenate, zip(*found, strict=True))
    return slices, owners, powers
