"""The spectrum that best explains measured log-determinants.

Many spectra explain them. The fit prefers one whose slope on a log-log plot changes slowly, as
in power laws, geometric decay and flat runs, except at the cliffs that it is told to allow.
"""

from dataclasses import dataclass

import numpy as np

from sketchd.toolkit import Floats
from sketchd_plugins.residual.determinants import Determinants

# The usual change in the log of the slope from one singular value to the next.
_BEND = 0.25
# A weak pull on the log of each slope, for the parts of the spectrum that the sketch cannot see.
_PULL = 0.05


@dataclass(frozen=True)
class Fit:
    """Residuals at ranks 0..k, the last one's relative standard error, and −log posterior."""

    curve: Floats
    error: float
    cost: float


class Spectra:
    """Squared singular values, one by one until past the k-th and then in growing groups.

    A point holds the log of square k + 1, then the log of the slope between each two groups.
    A cliff at j frees the slope after the j-th square. The search starts near `observed`.
    """

    def __init__(self, observed: Floats, k: int, cliffs: set[int]) -> None:
        bounds = list(range(k + 6))
        while bounds[-1] < 30 * len(observed):
            bounds.append(bounds[-1] + int(0.3 * (bounds[-1] - k)))
        edges = np.array(sorted(cliffs.union(bounds)))
        self.k, self.counts = k, np.diff(edges).astype(np.float64)
        ranks = edges[:-1] + (self.counts + 1) / 2
        steps = np.diff(np.log(ranks))
        below = np.tri(len(ranks), len(steps), -1)
        self.falls = (below[k] - below) * steps

        slopes = np.eye(len(ranks))[1:]
        self.bends = np.diff(slopes[~np.isin(edges[1:-1], list(cliffs))], axis=0) / _BEND
        self.pulls = slopes * _PULL

        last = max(len(observed) // 2, k)
        guess = np.maximum(observed, 1e-9 * observed[k])[np.minimum(ranks - 1, last).astype(int)]
        guess = np.log(guess * np.minimum((last + 1) / ranks, 1) ** 2)
        self.start = np.append(guess[k], np.log(np.maximum(-np.diff(guess) / steps, 0.2)))

    def fit(self, measured: Determinants) -> Fit:
        from scipy.optimize import least_squares

        def misfit(point: Floats) -> Floats:
            data = measured.misfit(self.squares(point), self.counts)
            # arcsinh charges a sharp corner little more than a moderate one.
            return np.concatenate([data, np.arcsinh(self.bends @ point), self.pulls @ point])

        def jacobian(point: Floats) -> Floats:
            data = measured.misfit_gradient(self.squares(point), self.counts)
            bends = self.bends / np.hypot(1, self.bends @ point)[:, None]
            return np.vstack([data @ self.log_gradient(point), bends, self.pulls])

        best = least_squares(
            misfit, self.start, jacobian, method="lm", x_scale=1.0, ftol=1e-3, max_nfev=60
        )
        energy = self.squares(best.x) * self.counts
        tails = np.cumsum(energy[::-1])[::-1][: self.k + 1]
        # Laplace's approximation of the error in log ‖A − A_k‖.
        gradient = energy[self.k :] / (2 * tails[-1]) @ self.log_gradient(best.x)[self.k :]
        variance = gradient @ np.linalg.solve(best.jac.T @ best.jac, gradient)
        return Fit(np.sqrt(tails), float(np.sqrt(variance)), best.cost)

    def squares(self, point: Floats) -> Floats:
        # The limits keep a wild trial step finite.
        logs: Floats = point[0] + self.falls @ _slopes(point)
        return np.exp(np.minimum(logs, 100))

    def log_gradient(self, point: Floats) -> Floats:
        return np.column_stack([np.ones(len(point)), self.falls * _slopes(point)])


def _slopes(point: Floats) -> Floats:
    return np.exp(np.minimum(point[1:], 20))
