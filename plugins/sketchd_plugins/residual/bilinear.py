"""Li, Lin and Woodruff 2024, Theorem 3.7 and Section 5: sketch SᵀAT, and take its residual."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from sketchd import (
    Answer,
    ConfigError,
    Extent,
    Guarantee,
    Keys,
    LinearSketch,
    LowerBound,
    Shape,
    SizedParams,
    SparseMatrix,
    UpdateBatch,
)
from sketchd.toolkit import (
    EXACT_WORK,
    DenseSigns,
    Floats,
    Gaussian,
    Projection,
    SparseSigns,
    TruncatedSvd,
    derive,
    enclosing,
    project_both,
)
from sketchd_plugins.residual.collisions import hidden_residual
from sketchd_plugins.residual.correction import correct

# Singular values below this share of the largest are rounding.
_ROUNDING = 1e-13
# A core this wide takes 8 GiB.
_MAX_WIDTH = 2**15


class ResidualParams(SizedParams):
    k: int = Field(ge=0, description="number of factors in the approximation to be measured")


class OsnapResidual(LinearSketch[ResidualParams]):
    """`value` is within (1 ± eps)‖A − A_k‖, at four additions per update.

    The paper's experiment: OSNAP with two nonzeros per key on each side. Its estimate is
    `uncorrected`, which is too small; `value` has that bias removed.

    >>> import sketchd
    >>> result = sketchd.solve("residual", np.eye(910), k=10, size=100).result
    >>> round(result["uncorrected"]), round(result["value"]), result["low"] < 30 < result["high"]
    (24, 29, True)
    """

    plugin = "residual"
    method = "osnap"
    params_type = ResidualParams
    labels = {
        "value": "Activity that the main patterns do not explain",
        "uncorrected": None,
        "curve": None,
    }
    accepts = frozenset(Shape) - {Shape.VECTOR}
    parts = ("core",)
    example: ClassVar[dict[str, Any]] = {"k": 2, "size": 16}
    #: The estimate's variance, relative to that of one projection a side.
    variance = 1.0

    def setup(self) -> None:
        k = self.params.k
        # Set by the hardest input, that of Theorem 3.1: k + 1 nearly equal singular values.
        self.spread = math.sqrt(self.variance * (k + ndtri(1 - self.params.delta / 4) ** 2))
        needed = k + 1 + math.ceil((self.spread / self.params.eps) ** 2)
        self.size = self.params.size or max(needed, 2 * k + 8)
        if self.size < 2 * k + 8:
            raise ConfigError(
                f"size: must be at least 2k + 8 = {2 * k + 8}, or too little is left after rank k"
            )
        self.left = self.projection(derive(self.seed, "rows"))
        self.right = self.projection(derive(self.seed, "cols"))
        if (width := self.left.size) > _MAX_WIDTH:
            fix = "size: lower it" if self.params.size else "eps: raise it, or set size"
            raise ConfigError(f"{fix}; a {width} × {width} sketch takes {width**2 >> 27} GiB")
        self.core = np.zeros((width, width))

    def projection(self, seed: int) -> Projection:
        return SparseSigns(seed, self.size, nonzeros=2)

    def update(self, batch: UpdateBatch) -> None:
        project_both(self.left, self.right, batch, self.core)

    def sketched(self) -> tuple[Floats, list[int]]:
        """SᵀAT, and the width of each projection that went into it."""
        return self.core * (self.left.scale * self.right.scale), [self.size] * 2

    def estimate(self) -> Answer:
        k, delta = self.params.k, self.params.delta
        sketch, widths = self.sketched()
        values = np.asarray(np.linalg.svd(sketch, compute_uv=False), np.float64)
        uncorrected = float(np.hypot.reduce(values[k:]))

        rounding = _ROUNDING * float(values[0])
        values[values <= rounding] = 0
        residuals = correct(values, widths, k, delta)
        value, warnings = float(residuals.curve[k]), []
        high = math.hypot(residuals.high, rounding * math.sqrt(self.size))
        if rounding and not values[k]:
            warnings.append(f"the residual is below rounding: the sketch has rank {k} or less")

        if isinstance(self.left, SparseSigns):
            hidden = hidden_residual(self.core, values, self.left, k, delta)
            high = math.hypot(high, hidden)
            if math.hypot(value, hidden) > value * (1 + self._eps()):
                warnings.append(
                    "a few keys carry the top singular values, and if two share a bucket the "
                    'value is too small: rely on low and high, or use method = "gaussian"'
                )
        result = {"value": value, "low": residuals.low, "high": high, "uncorrected": uncorrected}
        return Answer({**result, "curve": residuals.curve}, warnings)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        k = self.params.k
        svd = TruncatedSvd.of(matrices[0], k)
        values = np.pad(svd.values, (0, k - len(svd.values)))
        curve = np.hypot.accumulate(np.append(values, svd.residual)[::-1])[::-1].copy()
        result = {**enclosing(svd.residual, svd.slack), "uncorrected": svd.residual}
        return Answer({**result, "curve": curve}, svd.warnings)

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        # The sketch has singular values to find as well.
        return TruncatedSvd.work(matrices[0], self.params.k) <= EXACT_WORK + 2 * self.size**3

    def guarantee(self) -> Guarantee:
        statement = "value is within (1 ± eps)‖A − A_k‖"
        if isinstance(self.left, SparseSigns):
            statement += ", unless a warning says that a few keys carry the top singular values"
        return Guarantee(statement, self._eps(), self.params.delta, "calibrated")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        side = math.ceil(max(self.params.k, 1) / self._eps() ** 2)
        words = min(side, extents[0].rows) * min(side, extents[0].cols)
        return LowerBound(
            8 * words, "(k/ε²)² words, for a sketch SᵀAT", "Li, Lin and Woodruff 2024, Theorem 3.1"
        )

    def _eps(self) -> float:
        if self.params.size is None:
            return self.params.eps
        return self.spread / math.sqrt(self.size - self.params.k - 1)


class CountSketchResidual(OsnapResidual):
    """The theorem's construction: one addition per update, in nine times the memory.

    The state is a CountSketch of twice the size on each side. Dense signs take it down to
    size × size when estimating.
    """

    method = "countsketch"
    variance = 1.5

    def projection(self, seed: int) -> Projection:
        return SparseSigns(seed, 2 * self.size, nonzeros=1)

    def sketched(self) -> tuple[Floats, list[int]]:
        buckets = Keys.of(range(len(self.core)))
        left, right = (
            DenseSigns(derive(side.seed, "dense"), self.size).matrix(buckets)
            for side in (self.left, self.right)
        )
        return left.T @ self.core @ right / self.size, [len(self.core), self.size] * 2


class GaussianResidual(OsnapResidual):
    """Dense Gaussian projections: slow updates, and no matrix is a bad case.

    This is the sketch of Andoni and Nguyen 2013, with which the paper compares its own.
    """

    method = "gaussian"

    def projection(self, seed: int) -> Projection:
        return Gaussian(seed, self.size)
