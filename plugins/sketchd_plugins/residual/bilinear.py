"""Li, Lin and Woodruff 2024, Theorem 3.7: the residual of SᵀAT stands in for that of A."""

import math
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from sketchd import Answer, ConfigError, Guarantee, LinearSketch, SizedParams, UpdateBatch
from sketchd.toolkit import SparseSigns, derive, project_both


class ResidualParams(SizedParams):
    k: int = Field(ge=0, description="rank of the approximation")


class OsnapResidual(LinearSketch[ResidualParams]):
    """`value` estimates ‖A − A_k‖ from an m × m sketch with two nonzeros per key."""

    plugin = "residual"
    method = "osnap"
    params_type = ResidualParams
    parts = ("core",)
    example: ClassVar[dict[str, Any]] = {"k": 2, "size": 16}

    def setup(self) -> None:
        k = self.params.k
        self.size = self.params.size or math.ceil((k + 4) / self.params.eps)
        if self.size <= k:
            raise ConfigError(f"size: must be more than k = {k}")
        self.left = SparseSigns(derive(self.seed, "rows"), self.size, nonzeros=2)
        self.right = SparseSigns(derive(self.seed, "cols"), self.size, nonzeros=2)
        self.core = np.zeros((self.size, self.size))

    def update(self, batch: UpdateBatch) -> None:
        project_both(self.left, self.right, batch, self.core)

    def estimate(self) -> Answer:
        k, m = self.params.k, self.size
        values = np.linalg.svd(self.core, compute_uv=False) * self.left.scale * self.right.scale
        tails = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1][: k + 1])
        curve = tails / (1 - np.arange(k + 1) / m)
        value, uncorrected = float(curve[k]), float(tails[k])
        bounds = {"low": uncorrected, "high": value / (1 - k / m)}
        return Answer({"value": value, **bounds, "uncorrected": uncorrected, "curve": curve})

    def guarantee(self) -> Guarantee:
        eps = (self.params.k + 4) / self.size if self.params.size else self.params.eps
        statement = "value is within (1 ± eps)‖A − A_k‖"
        return Guarantee(statement, eps, self.params.delta, "calibrated")
