"""The residual of a matrix, from the singular values of its sketch.

The sketch's own residual is too small, for two reasons. Its top k directions use up k dimensions
of each projection, which a known factor repairs. Projection also spreads singular values apart,
so that the top k take more than their share. Where the matrix has a gap at k, a formula repairs
that too; elsewhere it takes a fit of the whole spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from sketchd.toolkit import Floats
from sketchd_plugins.residual.determinants import Determinants
from sketchd_plugins.residual.spectrum import Fit, Spectra

# A ratio between singular values that projection does not make: the matrix has the gap too.
_WIDE_GAP = 3.0
# What a spectrum pays, in log posterior, for a cliff that the sketch does not plainly show.
_CLIFF_COST = 1.0


@dataclass(frozen=True)
class Residuals:
    """‖A − A_j‖ for j = 0..k, and bounds on the last."""

    curve: Floats
    low: float
    high: float


def correct(values: Floats, widths: Sequence[int], k: int, delta: float) -> Residuals:
    """From the falling singular values of a sketch whose projections have these widths."""
    curve, rank = np.zeros(k + 1), int(np.count_nonzero(values))
    if rank == 0:
        return Residuals(curve, 0.0, 0.0)
    end = min(k + 1, rank)
    # Directions above a wide gap only narrow the projections, so each run is fitted without them.
    for start, stop in pairwise([0, *sorted(_wide_gaps(values[:end])), end]):
        narrowed = [width - start for width in widths]
        fit = _average_fit(values[start:] / values[start], narrowed, stop - start - 1)
        curve[start:stop] = fit.curve * values[start] * _narrowing(widths, start)
    if rank <= k:
        return Residuals(_falling(curve), 0.0, 0.0)

    fitted = curve[k]
    if start < k:
        weight = _gap_evidence(values, widths, k)
        curve[k] += weight * (_residual_below_gap(values, widths, k) - fitted)

    # The first repair alone errs low whatever the spectrum, so `low` starts from it.
    least = min(float(np.hypot.reduce(values[k:])) * _narrowing(widths, k), curve[k])
    most = max(fitted, curve[k])
    # `high` allows for a second repair that is wrong by part of what it added, and for the
    # skew of a narrow sketch, whose residual is more often too small than too large.
    doubt = math.hypot(1.3 * fit.error, 0.25 * math.log(most / least)) + 0.5 / (len(values) - k)
    z = ndtri(1 - delta / 2)
    low, high = least * np.exp(-1.15 * z * fit.error), most * np.exp(min(z * doubt, 50))
    return Residuals(_falling(curve), float(low), float(high))


def _falling(curve: Floats) -> Floats:
    return np.maximum.accumulate(curve[::-1])[::-1]


def _narrowing(widths: Sequence[int], used: int) -> float:
    return math.sqrt(math.prod(width / (width - used) for width in widths))


def _wide_gaps(values: Floats) -> set[int]:
    return set((np.flatnonzero(values[:-1] > _WIDE_GAP * values[1:]) + 1).tolist())


def _average_fit(values: Floats, widths: Sequence[int], k: int) -> Fit:
    """A smooth spectrum, one with a cliff at k, and one with a cliff where the sketch hints."""
    squares, last = values**2, max(len(values) // 2, k)
    drops = -np.diff(np.log(np.maximum(values, 1e-30)))
    nearby = np.convolve(np.pad(drops, 3, "reflect"), [1, 1, 1, 0, 1, 1, 1], "valid")
    hinted = int(np.argmax((drops / (nearby + 1e-9))[:last])) + 1
    plain = _wide_gaps(values[: last + 1])
    choices = [plain, *(plain | {cliff} for cliff in sorted({k, hinted} - plain - {0}))]

    measured = Determinants.measure(squares, widths, k)
    fits = [Spectra(squares, k, cliffs).fit(measured) for cliffs in choices]
    costs = np.array([fit.cost for fit in fits])
    costs[1:] += _CLIFF_COST
    weights = np.exp(costs.min() - costs)
    curve = np.average([fit.curve for fit in fits], axis=0, weights=weights)
    variances = [fit.error**2 + (fit.curve[k] / curve[k] - 1) ** 2 for fit in fits]
    return Fit(curve, math.sqrt(np.average(variances, weights=weights)), costs.min())


def _gap_evidence(values: Floats, widths: Sequence[int], k: int) -> float:
    """From 0 to 1, as the drop after value k outgrows what projection makes of k equal values."""
    usual = math.sqrt(sum(1 / (width - k) for width in widths)) * k ** (-1 / 6)
    return -math.expm1(-((math.log(values[k - 1] / values[k]) / usual) ** 4))


def _residual_below_gap(values: Floats, widths: Sequence[int], k: int) -> float:
    """Take from ‖A‖² its top k squares: the residues of D, as a function of λ, above the gap."""
    # Values that would swamp the subtraction only narrow the projections.
    huge = int(np.sum(values > 1e3 * values[k]))
    squares, top = (values[huge:] / values[k]) ** 2, k - huge
    width = 2 / sum(1 / (width - huge) for width in widths)
    # Between each two squares, D(−t) rises through `width` once.
    below, above = squares[1 : top + 1, None], squares[:top, None]
    with np.errstate(divide="ignore"):
        for _ in range(60):
            t = (below + above) / 2
            past = (squares / (squares - t)).sum(axis=1, keepdims=True) > width
            below, above = np.where(past, below, t), np.where(past, t, above)
        taken = np.sum(width**2 / (squares / (squares - t) ** 2).sum(axis=1))
    return float(values[k] * _narrowing(widths, huge) * np.sqrt(squares.sum() - taken))
