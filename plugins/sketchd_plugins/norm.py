"""The Frobenius norm ‖A‖ of a matrix, or the length of a vector.

Clarkson and Woodruff 2009, Lemma 2.6, applied to the matrix read as one long vector, so that
the state does not grow with the columns.
"""

import math
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from sketchd import (
    Answer,
    ConfigError,
    Guarantee,
    LinearSketch,
    SizedParams,
    Sketch,
    SparseMatrix,
    UpdateBatch,
    hookimpl,
)
from sketchd.toolkit import (
    ARITHMETIC,
    DenseSigns,
    Projection,
    SparseSigns,
    derive,
    enclosing,
    entry_keys,
)

MAX_SIZE = 2**28


class Norm(LinearSketch[SizedParams]):
    """Random ±1 sums of the entries, whose squares add up to about ‖A‖²."""

    plugin = "norm"
    params_type = SizedParams
    labels = {"value": "Overall size"}
    parts = ("sums",)
    example: ClassVar[dict[str, Any]] = {"size": 64}
    signs: Projection

    @abstractmethod
    def spread(self, size: int) -> float:
        """value² is within (1 ± spread)‖A‖², except for a delta share of seeds."""

    @abstractmethod
    def value(self) -> float: ...

    def setup(self) -> None:
        allowed = 1 - (1 - self.params.eps) ** 2
        self.size = self.params.size or bisect_left(
            range(MAX_SIZE + 1), True, lo=1, key=lambda size: self.spread(size) <= allowed
        )
        if self.size > MAX_SIZE:
            fix = "size: lower it" if self.params.size else "eps: raise it"
            raise ConfigError(f"{fix}; the sketch would take more than {MAX_SIZE >> 27} GiB")
        self.sums = np.zeros(self.size)

    def update(self, batch: UpdateBatch) -> None:
        self.signs.project(entry_keys(batch, derive(self.seed, "entries")), batch.values, self.sums)

    def estimate(self) -> Answer:
        value, spread = self.value(), self.spread(self.size)
        result = {"value": value, "low": value / math.sqrt(1 + spread), "high": None}
        if spread >= 1:
            return Answer(result, [f"size = {self.size} is too small to give `high`; raise it"])
        return Answer(result | {"high": value / math.sqrt(1 - spread)})

    def guarantee(self) -> Guarantee:
        eps, spread = self.params.eps, self.spread(self.size)
        if self.params.size:
            eps = max(1 - math.sqrt(max(1 - spread, 0)), math.sqrt(1 + spread) - 1)
        return Guarantee(
            "value is within (1 ± eps)‖A‖",
            eps,
            self.params.delta,
            "proved" if self.method == "sparse" else "calibrated",
        )


class SparseNorm(Norm):
    """`value` is within (1 ± eps)‖A‖, at a cost per update that does not depend on eps.

    It is the median of a few CountSketches, each sized by Chebyshev's inequality. A normal
    approximation would not do: among a few equal entries, one collision is already too many.

    >>> import numpy as np, sketchd
    >>> result = sketchd.solve("norm", np.full((30, 30), 2.0), method="sparse").result
    >>> result["low"] < 60 < result["high"]
    True
    """

    method = "sparse"

    def setup(self) -> None:
        from scipy.special import betaincinv

        # The median fails only if a majority does. Take the count that needs the least memory.
        # Chebyshev's bound is attained, so a third of delta is held back as a margin.
        odd = np.arange(1, 100, 2)
        may_fail = betaincinv((odd + 1) / 2, (odd + 1) / 2, self.params.delta * 2 / 3)
        best = np.argmin(odd / may_fail)
        self.copies, self.copy_delta = int(odd[best]), float(may_fail[best])
        super().setup()
        self.signs = SparseSigns(derive(self.seed, "signs"), self.size, self.copies)
        if self.size < self.copies:
            raise ConfigError(f"size: this delta needs at least {self.copies}")

    def spread(self, size: int) -> float:
        # The square from one copy has a relative variance of at most 2 / width.
        width = size // self.copies
        return math.sqrt(2 / (width * self.copy_delta)) if width else math.inf

    def value(self) -> float:
        starts = np.arange(self.copies) * self.size // self.copies
        return float(np.median(np.abs(np.hypot.reduceat(self.sums, starts))))

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        value = matrices[0].norm()
        return Answer(enclosing(value, ARITHMETIC * value + matrices[0].rounding))


class SignNorm(Norm):
    """The same promise from the lemma's dense signs: less memory, but `size` steps an update.

    >>> import numpy as np, sketchd
    >>> round(sketchd.solve("norm", np.array([3.0, 4.0]), method="sign").result["value"])
    5
    """

    method = "sign"

    def setup(self) -> None:
        super().setup()
        self.signs = DenseSigns(derive(self.seed, "signs"), self.size)

    def spread(self, size: int) -> float:
        from scipy.special import chdtri

        # At worst the square is chi-squared, whose upper tail is the longer. Half of delta is
        # held back for the approximation.
        return float(chdtri(size, self.params.delta / 4)) / size - 1

    def value(self) -> float:
        return float(np.hypot.reduce(self.sums, initial=0.0)) * self.signs.scale


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [SparseNorm, SignNorm]
