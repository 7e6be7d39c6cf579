"""The point about which rows are summed, so that a large mean does not swamp a small spread.

Sums of squares about zero lose two digits for each factor of ten between mean and spread. Only
columns that would lose many get a shift. Those are in nearly every row, so sparse rows stay sparse.
"""

import math
from typing import Any

import numpy as np

from sketchd.toolkit import Floats

# In standard deviations: a mean above the first gets a shift, a mean below the second loses it,
# and a shift further than the third from the mean is chosen again.
_LARGE, _SMALL, _FAR = 16, 2, 64


def choose(weight: float, shift: Floats, sums: Floats, squares: Floats) -> Floats:
    """A shift for each column, given the sums and the sums of squares about the present one."""
    if not weight:
        return shift
    mean, spread = _mean_and_spread(weight, shift, sums, squares)
    # With no more digits than the spread calls for, sums of integers stay exact.
    unit = np.ldexp(1.0, np.frexp(spread)[1])
    rounded = np.where(spread > 0, np.round(mean / unit) * unit, mean)
    return np.where(np.abs(mean) > _LARGE * spread, rounded, 0.0)


def is_stale(weight: float, shift: Floats, sums: Floats, squares: Floats) -> bool:
    """Whether to choose again. That touches the whole sketch, so small gains do not count."""
    if not weight:
        return False
    mean, spread = _mean_and_spread(weight, shift, sums, squares)
    far = np.abs(mean - shift) > _FAR * spread + 1e-14 * np.abs(mean)
    return bool((far | ((shift != 0) & (np.abs(mean) < _SMALL * spread))).any())


def _mean_and_spread(
    weight: float, shift: Floats, sums: Floats, squares: Floats
) -> tuple[Floats, Floats]:
    offset = sums / weight
    return shift + offset, np.sqrt(np.abs(squares / weight - offset**2))


def about(shift: Floats, integers: Any, power: int) -> Floats:
    """The matrix of `Gram.integers`, for rows less the shift. Only the result is rounded."""
    ratios = [value.as_integer_ratio() for value in shift.tolist()]
    unit = math.lcm(*(bottom for _, bottom in ratios))
    steps = np.array([0, *(top * (unit // bottom) for top, bottom in ratios)], object)
    half = integers * unit - np.outer(integers[0], steps)
    moved = half * unit - np.outer(steps, half[0])
    return np.asarray((moved << max(power, 0)) / (unit**2 << max(-power, 0)), np.float64)
