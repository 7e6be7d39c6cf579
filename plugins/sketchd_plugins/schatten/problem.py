"""What both methods share: each estimates the power ‖A‖_pᵖ, and promises eps on its root."""

import math
from collections.abc import Sequence
from statistics import NormalDist

from pydantic import Field, field_validator

from sketchd import ConfigError, Extent, LinearSketch, LowerBound, SizedParams

MAX_P = 16
MAX_N = 10**12
MAX_BYTES = 16 * 2**30
REPLAY = 'plugin = "spectral_sum" with function = "schatten"'


class SchattenParams(SizedParams):
    p: int = Field(4, ge=2, description=f"which norm: an even integer from 2 to {MAX_P}")
    n: int = Field(
        1_000_000, ge=1, le=MAX_N, description="rough upper bound on distinct row keys, for sizing"
    )

    @field_validator("p", mode="before")
    @classmethod
    def _even(cls, p: object) -> object:
        if isinstance(p, bool) or not isinstance(p, int | float):
            return p
        if p not in range(2, MAX_P + 1, 2):
            raise ValueError(
                f"must be an even integer from 2 to {MAX_P}: one pass cannot estimate the other "
                f"norms in small space. Use {REPLAY}, which reads the data again"
            )
        return int(p)


class Schatten(LinearSketch[SchattenParams]):
    """Translates between the norm and its p-th power."""

    plugin = "schatten"
    params_type = SchattenParams
    labels = {"value": "Strength of the strongest patterns"}

    @property
    def knob(self) -> str:
        """The parameter that makes this sketch larger."""
        return "size" if self.params.size else "n"

    @property
    def deviations(self) -> float:
        """How many standard deviations leave a `delta` share of seeds outside."""
        return -NormalDist().inv_cdf(self.params.delta / 2)

    @property
    def precision(self) -> float:
        """The power over the largest standard deviation that keeps the norm within eps."""
        return self.deviations / (1 - (1 - self.params.eps) ** self.params.p)

    @property
    def expected_eps(self) -> float:
        """The error that needs no warning. A tiny `size` promises nothing, and is no excuse."""
        return min(self.guarantee().eps or 0, 0.25) if self.params.size else self.params.eps

    def eps_at(self, precision: float) -> float:
        """The inverse of `precision`. It is 1 where the estimate may be anything down to zero."""
        return float(1 - max(0.0, 1 - self.deviations / precision) ** (1 / self.params.p))

    def require_room(self, numbers: int) -> None:
        if 8 * numbers > MAX_BYTES:
            raise ConfigError(
                f"{self.knob}: schatten/{self.method} would take "
                f"{numbers / 2**27:,.0f} GiB at p = {self.params.p}. Lower {self.knob}, "
                f"raise eps, or use {REPLAY}"
            )

    def norms(self, unit: float, power: float, low: float, high: float) -> dict[str, float]:
        """The result, from an estimate of ‖A / unit‖_pᵖ and its bounds."""
        powers = {"value": power, "low": low, "high": high}
        return {key: float(unit * x ** (1 / self.params.p)) for key, x in powers.items()}

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        n = min(extents[0].rows, extents[0].cols)
        bits = n ** (1 - 2 / self.params.p)
        return LowerBound(math.ceil(bits / 8), "n^(1−2/p) bits", "Li and Woodruff 2016, Table 1")
