"""Adds up the updates to each cell of a matrix without losing digits.

Both functions take updates in the order of their cells, and leave out the cells that cancel.
"""

import math

import numpy as np

from sketchd.native import Floats, Ints, fallback, kernel, leaf


@fallback(lambda call: len(call.cells) // 3)
@kernel
def sum_floats(cells: Ints, values: Floats) -> tuple[Ints, Floats, float]:
    """Each cell's sum, then what rounding took from it, if anything; and the total still lost.

    With that second term, deleting a value undoes adding it, whatever came in between.
    """
    kept, sums = np.empty_like(cells), np.empty_like(values)
    count = i = 0
    lost = 0.0
    while i < len(cells):
        cell, high, low, gross = cells[i], values[i], 0.0, abs(values[i])
        i += 1
        while i < len(cells) and cells[i] == cell:
            high, error = _two_sum(high, values[i])
            low, error = _two_sum(low, error)
            lost += abs(error)
            gross += abs(values[i])
            i += 1
        high, low = _two_sum(high, low)
        if abs(high) <= 2.0**-50 * gross and _is_residue(high):
            lost += abs(high) + abs(low)
            continue
        for term in (high, low):
            if term != 0:
                kept[count], sums[count] = cell, term
                count += 1
    return kept[:count], sums[:count], lost


@leaf
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum and its exact error (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@leaf
def _is_residue(value: float) -> bool:
    """Whether a tiny sum looks like 0.1 + 0.2 − 0.3: a fraction with few significant bits."""
    leading = math.frexp(value)[0] * 2.0**24
    return bool(leading == np.floor(leading) and 256 * value != np.floor(256 * value))


def sum_decimals(cells: Ints, values: Floats) -> tuple[Ints, Floats, float]:
    """Small integers add up. Any other value stays as it came, until its negative cancels it."""
    is_small = (values == np.floor(values)) & (np.abs(values) < 2**32)
    sizes = np.where(is_small, 0, np.abs(values))
    order = np.lexsort((sizes, cells))
    cells, sizes, amounts = cells[order], sizes[order], np.where(is_small, values, np.sign(values))
    starts = np.flatnonzero(np.diff(cells, prepend=-1) | (np.diff(sizes, prepend=-1) != 0))
    totals, sizes = np.add.reduceat(amounts[order], starts), sizes[starts]
    copies = np.where(sizes, np.abs(totals), totals != 0).astype(np.int64)
    terms = np.where(sizes, np.sign(totals) * sizes, totals)
    return np.repeat(cells[starts], copies), np.repeat(terms, copies), 0.0
