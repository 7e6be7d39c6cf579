"""Sketch and solve: x̃ minimizes ‖Sᵀ(Ax − b)‖. Clarkson and Woodruff 2009, Theorems 3.1 and 3.2."""

import math
from collections.abc import Sequence
from typing import ClassVar

from sketchd import Answer, SparseMatrix
from sketchd.toolkit import DenseSigns, Projection, SparseSigns
from sketchd_plugins.regression import from_entries
from sketchd_plugins.regression.error_law import excess, norm_bounds, size_for
from sketchd_plugins.regression.sketched import NearLeastResidual


class SketchAndSolve(NearLeastResidual):
    """The methods that differ only in their projection."""

    #: See `excess`.
    collisions: ClassVar[float] = math.inf

    def sized_for_eps(self) -> int:
        return size_for(self.params.eps, self.unknowns, self.delta / 4, self.collisions)

    def eps_at(self, rank: float) -> float:
        return excess(self.size, rank, self.delta / 4, self.collisions)

    def estimate(self) -> Answer:
        sketched = self.sketched()
        model, fit, warnings = sketched.model, sketched.fit, sketched.warnings
        if fit is None:
            return model.no_answer(warnings, ("low", "high"))

        # Rows overlap less in a sparse projection that was planned for more unknowns.
        rank, chance = fit.freedom, self.delta / 4
        eps = excess(self.size, rank, chance, self.collisions * min(1, rank / self.unknowns))
        if rank > self.unknowns and eps > (self.guarantee().eps or 0):
            warnings.append(self.outgrown(model, f"eps is now {eps:.2g}"))

        # The fit flatters its own sketch. Generalized cross-validation undoes that.
        seen, slack = sketched.residuals(fit.solution), sketched.slack(fit.solution)
        below, above = norm_bounds(self.size, rank, chance)
        residuals = seen / (1 - rank / self.size)
        return model.answer(
            fit.solution,
            residuals,
            warnings,
            low=model.lengths((seen * below - slack).clip(0, residuals)),
            high=model.lengths((seen * above * (1 + eps) + slack).clip(residuals)),
        )


class Sparse(SketchAndSolve):
    """The residual is within 1 + eps of the least, at about nine additions an update.

    The theorem's sign matrix is replaced by a sparse one (OSNAP).

    >>> import numpy as np, sketchd
    >>> a = np.random.default_rng(0).normal(size=(1000, 2))
    >>> data = np.column_stack([a, a @ [2, -1]])
    >>> result = sketchd.solve("regression", data, method="sparse", target=2).result
    >>> {key: round(value, 6) for key, value in result["coefficients"].items()}
    {'0': 2.0, '1': -1.0}
    """

    method = "sparse"
    collisions = 5

    def projection(self, seed: int) -> Projection:
        # Two rows share nonzeros² / size cells on average.
        nonzeros = math.ceil(math.sqrt(self.collisions * self.size / self.unknowns))
        return SparseSigns(seed, self.size, nonzeros)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        return from_entries.least_squares(self.params, self.inputs[0], matrices[0])

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        # The implicit column of ones comes from whole rows, which net entries no longer show.
        return self.params.intercept is not True and from_entries.is_quick(matrices[0])


class Sign(SketchAndSolve):
    """The theorem's dense sign matrix: the same promise in less memory, at `size` an update.

    >>> import sketchd
    >>> rows = [[1, 3], [2, 6], [5, 15]]
    >>> result = sketchd.solve("regression", rows, method="sign", target=1).result
    >>> round(result["coefficients"]["0"], 6)
    3.0
    """

    method = "sign"

    def projection(self, seed: int) -> Projection:
        return DenseSigns(seed, self.size)
