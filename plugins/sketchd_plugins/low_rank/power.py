"""Subspace iteration: each further pass turns the sketch's span toward the strongest factors."""

import math

from pydantic import Field

from sketchd import Passes
from sketchd_plugins.low_rank.factors import Keyed
from sketchd_plugins.low_rank.multiply import multiply
from sketchd_plugins.low_rank.problem import LowRankParams
from sketchd_plugins.low_rank.two_pass import RowSpan


class PowerParams(LowRankParams):
    passes: int = Field(4, ge=2, le=100, description="times to read the data, the live one too")


class Power(RowSpan[PowerParams]):
    """k factors within (1 + eps) of the best, and usually far closer, from the narrowest sketch.

    With two passes it is `two_pass`.

    >>> import numpy as np, sketchd
    >>> matrix = np.diag([9, 8] + [1] * 500)
    >>> answer = sketchd.solve("low_rank", matrix, method="power", k=2, passes=6)
    >>> answer.result["singular_values"].round(4).tolist()
    [9.0, 8.0]
    """

    method = "power"
    params_type = PowerParams

    @property
    def passes(self) -> int:
        return self.params.passes

    def excess(self, size: int) -> float:
        # Iteration converges by the gap below the span, so the span reaches well past k.
        if size < 3 * self.k:
            return math.inf
        return self.span_excess(size) / (1 + 4 * (self.passes - 2))

    def project(self, g: Keyed) -> Passes:
        basis, transposed, tail, steps = g, False, 1.0, self.passes - 2
        for _ in range(steps):
            product = yield from multiply(basis, transposed=transposed)
            basis, values, _ = product.svd()
            transposed = not transposed
            # It stands for the largest singular value that the span leaves out.
            tail = float(values[len(values) // 2]) if len(values) else 0.0
        factors, error = yield from self.best_in_span(basis, transposed=transposed)
        # Each step shrinks the noise in a factor of strength σ by tail / σ.
        floor = self.noise_floor(error) ** (1 / (steps + 1)) * tail ** (steps / (steps + 1))
        return self.answer(factors, error, floor=0.0 if self.spans_all(g.width) else floor)

    def sharpening(self, shortfall: float) -> str:
        return f"raise passes (now {self.passes}) or size (now {self.size})"
