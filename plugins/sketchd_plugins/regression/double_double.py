"""Loops that carry a number as the sum of two floats, high and low: about 32 digits.

The error-free sum is Knuth's and the error-free product is Dekker's.
"""

import math

import numpy as np

from sketchd.toolkit import Floats, Ints, fallback, kernel, leaf


@leaf
def _sum(a: float, b: float) -> tuple[float, float]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@leaf
def _halves(a: float) -> tuple[float, float]:
    spread = a * 134217729.0
    upper = spread - (spread - a)
    return upper, a - upper


@leaf
def _add_product(high: float, low: float, a: float, b: float, more: float) -> tuple[float, float]:
    """(high, low) + ab + more, where `more` is as small as the rounding of ab."""
    (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
    lost = a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2
    total, error = _sum(high, product)
    return _sum(total, error + low + (lost + more))


@fallback(lambda call: len(call.values) * call.factors.shape[1] // 3)
@kernel
def add_products(sums: Floats, into: Ints, values: Floats, factors: Floats, picks: Ints) -> None:
    """`sums[into[i]] += values[i] * factors[picks[i]]`. A row of `sums` is highs, then lows."""
    width = factors.shape[1]
    for i in range(len(values)):
        row, pick = np.uint64(into[i]), np.uint64(picks[i])
        for j in range(width):
            sums[row, j], sums[row, width + j] = _add_product(
                sums[row, j], sums[row, width + j], values[i], factors[pick, j], 0.0
            )


@fallback(lambda call: len(call.high) ** 3 // 3)
@kernel
def cholesky(high: Floats, low: Floats, floor: float) -> Floats:
    """R, rounded to floats, with RᵀR equal to the symmetric matrix high + low.

    It pivots on the largest diagonal entry until that is under `floor`, and leaves in `high`
    the part of the matrix that R does not account for.
    """
    size = len(high)
    factor, ratio, ratio_low = np.zeros((size, size)), np.empty(size), np.empty(size)
    for step in range(size):
        p = 0
        for j in range(size):
            p = j if high[j, j] > high[p, p] else p
        pivot, pivot_low = high[p, p], low[p, p]
        if pivot < floor:
            break
        for j in range(size):
            factor[step, j] = high[p, j] / math.sqrt(pivot)
            ratio[j] = high[p, j] / pivot
            rest, _ = _add_product(high[p, j], low[p, j], -ratio[j], pivot, -ratio[j] * pivot_low)
            ratio_low[j] = rest / pivot
        for i in range(size):
            lead, lead_low, row, row_low = -high[i, p], -low[i, p], high[i], low[i]
            if lead != 0:
                for j in range(size):
                    cross = lead * ratio_low[j] + lead_low * ratio[j]
                    row[j], row_low[j] = _add_product(row[j], row_low[j], lead, ratio[j], cross)
        for j in range(size):
            high[p, j] = high[j, p] = low[p, j] = low[j, p] = 0.0
    return factor
