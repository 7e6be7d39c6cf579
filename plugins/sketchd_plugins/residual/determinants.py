"""What a sketch's spectrum says about the matrix's: log-determinants, free of the sketch's bias.

Let x be the squared singular values of A, and y those of its sketch. With D(μ) = Σ y/(y + μ),
projections of widths w act as more regularization, λ = μ / Π(1 − D/w), and

    Σ log(1 + x/λ) ≈ Σ log(1 + y/μ) + Σ_w (w log(1 − D/w) + D).

For Gaussian projections the error is close to normal. Its covariance at two points is
2 log(Δλ/Δμ), and its mean is minus a quarter of its variance. All of that comes from y alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sketchd.toolkit import Floats

# The smallest singular values of a sketch tell more about the projection than about the data.
_TRUSTED_SHARE = 0.7
# Independent noise, as a share of the variance, that stands for what the normal law leaves out.
_NUGGET = 1e-3
_STEP = 1.6


@dataclass(frozen=True)
class Determinants:
    """Estimates `values` of Σ log(1 + x/λ) at each λ in `shifts`, and a whitener of their noise."""

    shifts: Floats
    values: Floats
    whitener: Floats

    @classmethod
    def measure(cls, squares: Floats, widths: Sequence[int], k: int) -> Self:
        """From above the largest of a sketch's `squares` to well below those after the k-th."""
        largest, smallest = 30 * squares[0], 0.02 * squares[k:].sum() / len(squares)
        mu = largest * _STEP ** -np.arange(np.log(largest / smallest) / np.log(_STEP))
        shares = squares / (squares + mu[:, None])
        trusted = shares.mean(axis=1) <= _TRUSTED_SHARE
        mu, shares = mu[trusted], shares[trusted]
        freedom, w = shares.sum(axis=1), np.array(widths)[:, None]
        shifts = mu / np.prod(1 - freedom / w, axis=0)

        slopes = (shifts[:, None] - shifts) / (mu[:, None] - mu + np.eye(len(mu)))
        drag = (shares * (1 - shares)).sum(axis=1) * (1 / (w - freedom)).sum(axis=0)
        np.fill_diagonal(slopes, shifts / mu * (1 - drag))
        covariance = 2 * np.log(slopes)
        variance = np.diag(covariance)

        values = np.log1p(squares / mu[:, None]).sum(axis=1) + variance / 4
        values += (w * np.log1p(-freedom / w) + freedom).sum(axis=0)
        scale = np.sqrt(variance)
        spread, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        return cls(shifts, values, (axes / np.sqrt(np.maximum(spread, 0) + _NUGGET)).T / scale)

    def misfit(self, squares: Floats, counts: Floats) -> Floats:
        """How far a spectrum is from the measurements, in standard deviations."""
        predicted = np.log1p(squares / self.shifts[:, None]) @ counts
        return self.whitener @ (predicted - self.values)

    def misfit_gradient(self, squares: Floats, counts: Floats) -> Floats:
        """The derivative of `misfit` by the logarithm of each square."""
        return self.whitener @ (counts * squares / (squares + self.shifts[:, None]))
