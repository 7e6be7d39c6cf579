"""What every method shares: the parameters, the promise and the size that keeps it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

from pydantic import Field
from scipy.special import chdtri

from sketchd import (
    Answer,
    ConfigError,
    Extent,
    Guarantee,
    LinearSketch,
    LowerBound,
    Shape,
    SizedParams,
    State,
)
from sketchd.toolkit import SparseSigns, derive
from sketchd_plugins.low_rank import result
from sketchd_plugins.low_rank.factors import Factors

MAX_SIZE = 10_000
# With one nonzero, two heavy keys that share a column would hide each other.
NONZEROS = 4


class LowRankParams(SizedParams):
    k: int = Field(ge=1, le=1000, description="number of factors")


P = TypeVar("P", bound=LowRankParams)


class LowRank(LinearSketch[P]):
    """A method promises ‖A − Ã‖² ≤ (1 + excess(size))‖A − A_k‖², and is sized by that."""

    plugin = "low_rank"
    params_type: ClassVar[type[LowRankParams]] = LowRankParams
    labels = {
        "singular_values.0": "Strength of the main pattern",
        "singular_values": "Strength of each pattern",
        "top": "Who is in each pattern",
        "error": "Activity outside these patterns",
        "above_noise": "Patterns that stand out from noise",
        "noise_floor": None,
        "change.rows.distance": "Change in the rows' patterns, from 0 to 1",
        "change.cols.distance": "Change in the columns' patterns, from 0 to 1",
        "change": None,
    }
    accepts = frozenset({Shape.ENTRIES, Shape.ROWS, Shape.COLUMNS})
    example: ClassVar[dict[str, Any]] = {"k": 3, "size": 16}
    statement: ClassVar[str] = "‖A − Ã‖ ≤ (1 + eps)‖A − A_k‖, and Ã has rank at most k"
    #: How many projections' worth of noise reaches the factors.
    projections: ClassVar[float] = 1

    def setup(self) -> None:
        self.k = self.params.k
        self.size = self.params.size or self._least_size()
        if self.size < self.k:
            raise ConfigError(f"size: must be at least k, which is {self.k}")
        if self.size > MAX_SIZE:
            key, fix = ("size", "lower it") if self.params.size else ("eps", "raise eps or lower k")
            raise ConfigError(
                f"{key}: this takes over {MAX_SIZE:,} numbers for each key; {fix}. "
                'method = "power" needs the fewest'
            )

    def _least_size(self) -> int:
        allowed = (1 + self.params.eps) ** 2 - 1
        return bisect_left(range(MAX_SIZE + 1), True, key=lambda m: self.excess(m) <= allowed)

    def excess(self, size: int) -> float:
        """The share that a sketch of this width adds to the squared error, on its worst input."""
        return self.span_excess(size)

    def span_excess(self, size: int) -> float:
        """The excess from seeing one side only through a sketch: Theorem 4.2, with constants.

        The worst input is k strong factors over wide noise. There the excess is the trace of an
        inverse Wishart matrix, about k / (size − k), and this is near its 1 − delta quantile.
        """
        k, risk, spare = self.k, self.params.delta / 2, size - self.k - 1
        # Factors that sit on few keys are lost if those keys crowd into the same columns.
        if size < 2 * k + 2 or k * (k + 1) * (NONZEROS / (2 * size)) ** NONZEROS > risk:
            return math.inf
        degrees = k * spare**2 / size
        return 1.1 * k / spare * degrees / float(chdtri(degrees, 1 - risk))

    def guarantee(self) -> Guarantee:
        eps = math.sqrt(1 + self.excess(self.size)) - 1 if self.params.size else self.params.eps
        promised = eps if math.isfinite(eps) else None
        statement = self.statement if promised else "none: size is too small for k"
        return Guarantee(statement, promised, self.params.delta, "calibrated")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        n, d = extents[0].rows, extents[0].cols
        bits = (n + d) * min(self.k, n, d) * math.log2(max(n * d, 2))
        return lower_bound(bits, "(n + d) k log(nd) bits", "4.14")

    def signs(self, label: str) -> SparseSigns:
        return SparseSigns(derive(self.seed, label), self.size, NONZEROS)

    def answer(
        self, factors: Factors, error: float | None, *warnings: str, floor: float | None = None
    ) -> Answer:
        """`floor` is the `noise_floor`, where it does not follow from the error."""
        if not len(factors):
            factors = Factors.none()
        if len(factors) < self.k:
            found = f"the data has rank {len(factors)} to within rounding"
            warnings = (*warnings, f"{found}, so there are fewer than k = {self.k} factors")
        if floor is None and error is not None:
            floor = self.noise_floor(error)
        described = result.describe(factors, error, floor)
        wanted, above = factors.values[: self.k], described["above_noise"]
        if floor and above < len(wanted):
            warnings = (*warnings, self._noise_warning(above + 1, len(wanted), floor / wanted[-1]))
        return Answer(described, list(warnings), result.AXES)

    def noise_floor(self, unexplained: float) -> float:
        """The least singular value that is estimated to within a tenth.

        Each projection mixes about unexplained² / size of the rest of the matrix into a factor,
        which takes as much from its squared value. That must be under 1 / 0.9² − 1 of what is left.
        """
        return unexplained * math.sqrt(self.projections / (0.9**-2 - 1) / self.size)

    def spans_all(self, rank: int) -> bool:
        """Whether a sketch of this rank has so much room to spare that it missed nothing."""
        return rank <= 0.75 * self.size

    def _noise_warning(self, first: int, last: int, shortfall: float) -> str:
        which = f"factor {last} does" if first == last else f"factors {first} to {last} do"
        return (
            f"{which} not stand above the sketch's noise, and may be too weak by over a tenth, or "
            f"mixed with others. To sharpen them, {self.sharpening(shortfall)}"
        )

    def sharpening(self, shortfall: float) -> str:
        """What would make the noise floor this many times lower."""
        size, replay = self.size * min(shortfall, 100) ** 2, 'use method = "power"'
        if size > MAX_SIZE:
            return replay
        return f"set size = {math.ceil(size / 10) * 10} in place of eps, or {replay}"

    def align(self, answer: Answer, previous: Answer) -> Answer:
        return result.align(answer, previous)

    def change(self, answer: Answer, earlier: Self, earlier_answer: Answer) -> State:
        return result.change(answer, earlier_answer)


def lower_bound(bits: float, formula: str, theorem: str) -> LowerBound:
    return LowerBound(
        math.ceil(bits / 8), formula, f"Clarkson and Woodruff 2009, Theorem {theorem}"
    )
