"""The Frobenius norm ‖A‖ of a matrix, or the length of a vector.

Clarkson and Woodruff 2009, Lemma 2.6, applied to the matrix read as one long vector, so that
the state does not grow with the columns.
"""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from sketchd import Answer, Guarantee, LinearSketch, SizedParams, Sketch, UpdateBatch, hookimpl
from sketchd.toolkit import DenseSigns, Projection, SparseSigns, derive, entry_keys, norm_interval


class SparseNorm(LinearSketch[SizedParams]):
    """`value` is within (1 ± eps)‖A‖, at a cost per update that does not depend on eps.

    >>> import sketchd
    >>> result = sketchd.solve("norm", np.full((30, 30), 2.0)).result
    >>> result["low"] < 60 < result["high"]
    True
    """

    plugin = "norm"
    method = "sparse"
    params_type = SizedParams
    parts = ("sums",)
    example: ClassVar[dict[str, Any]] = {"size": 32}

    def setup(self) -> None:
        # An estimate from m projections is off by about a normal variable over √(2m).
        self.spread = float(ndtri(1 - self.params.delta / 4)) / math.sqrt(2)
        self.size = self.params.size or math.ceil((self.spread / self.params.eps) ** 2)
        self.signs = self.projection(derive(self.seed, "signs"))
        self.sums = np.zeros(self.size)

    def projection(self, seed: int) -> Projection:
        return SparseSigns(seed, self.size, nonzeros=4)

    def update(self, batch: UpdateBatch) -> None:
        self.signs.project(entry_keys(batch, derive(self.seed, "entries")), batch.values, self.sums)

    def estimate(self) -> Answer:
        value = float(np.linalg.norm(self.sums)) * self.signs.scale
        low, high = norm_interval(value, self.size, self.params.delta / 2)
        return Answer({"value": value, "low": low, "high": high})

    def guarantee(self) -> Guarantee:
        eps = self.spread / math.sqrt(self.size) if self.params.size else self.params.eps
        return Guarantee("value is within (1 ± eps)‖A‖", eps, self.params.delta, "calibrated")


class SignNorm(SparseNorm):
    """The lemma's dense sign matrix: the same promise, at a cost per update of `size`."""

    method = "sign"

    def projection(self, seed: int) -> Projection:
        return DenseSigns(seed, self.size)


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [SparseNorm, SignNorm]
