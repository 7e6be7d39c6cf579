"""‖A‖_p of any matrix, from p sketches that are each projected on both sides."""

import math
from bisect import bisect_left
from functools import reduce
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from sketchd import Answer, Guarantee, UpdateBatch
from sketchd.toolkit import Floats, SparseSigns, derive, project_both
from sketchd_plugins.schatten.problem import MAX_N, Schatten, SchattenParams

COPIES = [2**i for i in range(9)]
#: Copies smaller than this save too little memory for what they add to each update.
LEAST_SPLIT = 80
# A rank-one matrix has relative variance 2p / size. The rest is for CountSketch's long tails.
RANK_ONE_VARIANCE = 3.0


class BilinearParams(SchattenParams):
    n: int = Field(
        10_000,
        ge=1,
        le=MAX_N,
        description="rough upper bound on distinct keys on the side with fewer, for sizing",
    )


class BilinearSchatten(Schatten):
    """`value` is within (1 ± eps)‖A‖_p for any matrix, in about n^(2−4/p) numbers.

    Li, Nguyễn and Woodruff 2014. With independent projections S₁ … S_p, the trace of
    (S₁ᵀAS₂)(S₂ᵀAᵀS₃) ⋯ (S_pᵀAᵀS₁) has the mean tr (AAᵀ)^(p/2), because each SSᵀ has the mean I.

    >>> import sketchd
    >>> result = sketchd.solve("schatten", np.ones((50, 200)), method="bilinear", n=50).result
    >>> result["low"] < 100 < result["high"]
    True
    """

    method = "bilinear"
    params_type = BilinearParams
    parts = ("factors",)
    example: ClassVar[dict[str, Any]] = {"size": 16, "n": 20}

    def setup(self) -> None:
        p = self.params.p
        # Copies help a matrix of low rank as much as size does, for less memory. Not a flat one.
        sizes = {copies: self._smallest_size(copies) for copies in COPIES}
        worthwhile = (copies for copies in COPIES if copies == 1 or sizes[copies] >= LEAST_SPLIT)
        self.copies = min(worthwhile, key=lambda copies: copies * sizes[copies] ** 2)
        self.size = self.params.size or sizes[self.copies]
        self.require_room(self.copies * p * self.size**2)
        self.rings = [
            [SparseSigns(derive(self.seed, "ring", copy, i), self.size) for i in range(p)]
            for copy in range(self.copies)
        ]
        self.factors = np.zeros((self.copies, p, self.size, self.size))

    def update(self, batch: UpdateBatch) -> None:
        sides = batch, batch.transposed()
        for ring, factors in zip(self.rings, self.factors, strict=True):
            for i, factor in enumerate(factors):
                project_both(ring[i], ring[(i + 1) % len(ring)], sides[i % 2], factor)

    def estimate(self) -> Answer:
        unit = float(np.abs(self.factors).max()) or 1.0
        traces, variances = zip(*(_trace(factors / unit) for factors in self.factors), strict=True)
        power, margin = np.mean(traces), self.deviations * math.sqrt(sum(variances)) / self.copies
        # The margin grows with the estimate, so one that fell short needs more room above.
        above = margin / (1 - margin / power) if 2 * margin < power else 2 * margin
        power = max(power, 0.0)
        result = self.norms(unit, power, max(power - margin, 0.0), power + above)
        reach = max(result["high"] - result["value"], result["value"] - result["low"])
        if reach <= 1.5 * min(self.expected_eps, 0.25) * result["value"]:
            return Answer(result)
        return Answer(result, [f"the sketch is too small for this matrix: raise {self.knob}"])

    def guarantee(self) -> Guarantee:
        eps = self.params.eps
        if self.params.size:
            eps = self.eps_at(self._precision(self.size, self.copies))
        statement = f"value is within (1 ± eps)‖A‖_p if A has rank at most {self.params.n:,}"
        return Guarantee(statement, eps, self.params.delta, "calibrated")

    def _precision(self, size: int, copies: int) -> float:
        """From the variances of the two worst spectra: one singular value, and n equal ones."""
        p, n = self.params.p, self.params.n
        flat = ((1 + n / size) ** p - 1) / n**2
        return math.sqrt(copies / (RANK_ONE_VARIANCE * p / size + flat))

    def _smallest_size(self, copies: int) -> int:
        sizes = range(1, 2**50)
        return 1 + bisect_left(sizes, self.precision, key=lambda m: self._precision(m, copies))


def _trace(factors: Floats) -> tuple[float, float]:
    """The trace of the factors' product, and its variance."""
    p, size = factors.shape[:2]
    product = reduce(np.matmul, factors)
    # What one projection adds, as in any randomized trace estimate. The others add the same.
    one = float(np.vdot(product, product) + np.vdot(product, product.T)) / size
    # The noise that takes all p projections to make is part of each one's, but counts once.
    joint = math.prod(float(np.vdot(factor, factor)) / size for factor in factors)
    return float(np.trace(product)), max(p * one - (p - 1) * joint, one, 0.0)
