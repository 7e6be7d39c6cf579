"""Least squares on a small stand-in for the data: a sketch, or a Cholesky factor."""

import numpy as np

from sketchd.toolkit import Floats
from sketchd_plugins.regression.model import Model

#: A column is collinear if the others leave less than this share of its length unexplained.
COLLINEAR = 1e-13


class Fit:
    """The minimum-norm solution by pivoted QR, so the condition number is never squared.

    `whitener` is a matrix K for which AK has orthonormal columns, with any ridge rows counted
    in. Adding Kz to `solution` leaves it of minimum norm.
    """

    def __init__(self, model: Model, matrix: Floats, tolerance: float = COLLINEAR) -> None:
        from scipy.linalg import qr, solve_triangular

        self.model = model
        design, targets = np.hsplit(matrix, [model.unknowns])
        damping = np.diag(model.penalty)[model.penalty > 0]
        q, r, order = qr(np.vstack([design, damping]), mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(np.diag(r)) > tolerance))
        basic, dependent, triangle = order[:rank], order[rank:], r[:rank, :rank]

        def solve(right: Floats) -> Floats:
            full = np.zeros((model.unknowns, right.shape[1]))
            full[basic] = solve_triangular(triangle, right)
            return full

        self._null = -solve(r[:rank, rank:])
        self._null[dependent, np.arange(len(dependent))] = 1
        # Rounding here would be magnified by the ratio of two columns' units.
        self._null[np.abs(self._null) <= tolerance] = 0
        #: The unknowns that the data does not determine.
        self.undetermined = np.abs(self._null).max(axis=1, initial=0) > tolerance**0.5

        self.basis: Floats = q[: len(matrix), :rank]
        #: The trace of the hat matrix: the rank, or less under ridge.
        self.freedom = float(np.sum(self.basis**2)) if len(damping) else rank
        self.whitener = self._shortest(solve(np.eye(rank)))
        self.solution = self._shortest(solve(self.basis.T @ targets))

    def step(self, gradient: Floats) -> Floats:
        """Newton's step for Aᵀ(B − AX), were the stand-in the data."""
        return self.whitener @ (self.whitener.T @ gradient)

    def warnings(self) -> list[str]:
        model, said = self.model, []
        empty = model.empty[: model.unknowns]
        if len(zero := np.flatnonzero(empty[: len(model.features)])):
            said.append(f"columns that are all zero get the coefficient 0: {model.describe(zero)}")
        if len(tied := np.flatnonzero(self.undetermined & ~empty)):
            said.append(
                f"collinear columns: {model.describe(tied)}. This is the minimum-norm answer among "
                "many that fit equally well; drop a column or set `ridge`"
            )
        return said

    def _shortest(self, solutions: Floats) -> Floats:
        """Move along the null space to the least norm, in the data's units, intercept aside."""
        count = len(self.model.features)
        weights = np.ldexp(1.0, -self.model.units[:count, None])
        moves = weights * self._null[:count]
        sizes = np.abs(moves).max(axis=0, initial=0)
        if not sizes.any():
            return solutions
        sizes[sizes == 0] = 1
        inverse = np.linalg.pinv(moves / sizes) * weights.T / sizes[:, None]
        return np.asarray(solutions - self._null @ (inverse @ solutions[:count]))
