"""Least squares to full precision: conjugate gradients, preconditioned by the sketch."""

import math
from collections.abc import Sequence

import numpy as np

from sketchd import Extent, Guarantee, MultiPass, Passes, Reading, Shape
from sketchd.toolkit import Floats, Projection, SparseSigns
from sketchd_plugins.regression.double_double import add_products
from sketchd_plugins.regression.model import Model
from sketchd_plugins.regression.params import RegressionParams
from sketchd_plugins.regression.products import RowProducts, products_memory, with_products
from sketchd_plugins.regression.sketched import SketchedRegression

#: A step shrinks the error by √(unknowns / size), so these many reach a float's precision.
OVERSAMPLING, STEPS = 32, 24
PRECISION = 1e-14


class Refined(MultiPass[RegressionParams], SketchedRegression):
    """The least-squares solution to a float's precision, from any updates, by replay.

    The sketch's R factor makes A nearly orthonormal, whatever its condition number, so a fixed
    number of steps is enough.

    >>> import sketchd
    >>> rows = [[1, 1], [1, 2], [1, 6]]
    >>> result = sketchd.solve("regression", rows, method="refined", target=1).result
    >>> round(result["coefficients"]["0"], 12), round(result["residual_norm"] ** 2, 12)
    (3.0, 14.0)
    """

    method = "refined"

    def sized_for_eps(self) -> int:
        return OVERSAMPLING * self.unknowns

    def projection(self, seed: int) -> Projection:
        return SparseSigns(seed, self.size, nonzeros=8)

    @property
    def passes(self) -> int:
        return 1 + STEPS * (1 if self.inputs[0].shape is Shape.ROWS else 2)

    def replay(self) -> Passes:
        sketched = self.sketched()
        model, fit, warnings = sketched.model, sketched.fit, sketched.warnings
        if fit is None:
            return model.no_answer(warnings, ())

        damping = model.penalty[:, None] ** 2
        solution, direction = fit.solution, np.zeros_like(fit.solution)
        for _ in range(STEPS):
            # The gradient is measured afresh at each step, so rounding cannot build up.
            gradient, curvature, squares = yield from self._measure(model, solution, direction)
            bent = curvature + damping * direction
            descent = gradient - damping * solution
            length = _ratio(_dot(descent, direction), _dot(direction, bent))
            solution = solution + length * direction
            squares -= length * _dot(direction, 2 * gradient - length * curvature)
            descent -= length * bent

            remaining = np.linalg.norm(fit.whitener.T @ descent, axis=0)
            remaining /= 1 + np.linalg.norm(solution, axis=0)
            if remaining.max() < np.finfo(float).eps:
                break
            step = fit.step(descent)
            direction = step - _ratio(_dot(step, bent), _dot(direction, bent)) * direction

        if remaining.max() > PRECISION:
            fix = "raise `size`" if self.params.size else f"set d = {2 * len(model.features)}"
            warnings.append(
                f"the fitted values are still off by {remaining.max():.1g} of their size after "
                f"{self.passes} passes; {fix}"
            )
        return model.answer(solution, np.sqrt(squares.clip(min=0)), warnings)

    def _measure(
        self, model: Model, solution: Floats, direction: Floats
    ) -> Reading[tuple[Floats, Floats, Floats]]:
        """Aᵀr, AᵀAp and ‖r‖², for the residuals r = b − Ax and the direction p."""
        count = solution.shape[1]
        combination = model.combination(solution)
        weights = np.hstack([combination, np.pad(direction, ((0, count), (0, 0)))])
        sums = np.zeros((len(weights), 4 * count))

        def multiply_back(part: RowProducts) -> None:
            add_products(sums, part.columns, part.values, part.products, part.lines)

        whole_rows = self.inputs[0].shape is Shape.ROWS
        yield from with_products(model, weights, whole_rows, multiply_back)
        gradient, curvature = sums[:, :count], sums[:, count : 2 * count]
        return gradient[:-count], curvature[:-count], _dot(combination, gradient)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        width = 2 * len(self.params.targets)
        return self.fit_memory(extents) + products_memory(self.inputs[0], extents[0], width)

    def guarantee(self) -> Guarantee:
        eps = max(PRECISION, math.sqrt(self.unknowns / self.size) ** (STEPS - 2))
        statement = (
            "‖Ax − Ax*‖ ≤ eps (‖b‖ + Σ|xⱼ|‖Aⱼ‖) for the least-squares solution x*, "
            f"for up to {self.d} features"
        )
        return Guarantee(statement, eps, self.params.delta, "calibrated")


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.sum(left * right, axis=0))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))
