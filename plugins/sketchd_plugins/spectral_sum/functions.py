"""The functions of Li and Woodruff 2016, Section 7, and the parameters that choose one.

Each takes x = σ/c, and is written so that it neither cancels near 0 nor overflows.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from sketchd import ConfigError, SizedParams
from sketchd.toolkit import Floats


def _fair(x: Floats) -> Floats:
    return np.where(x < 1e-6, _square(x) / 2, x - np.log1p(x))


def _huber(x: Floats) -> Floats:
    inner = np.minimum(x, 1)
    return inner * (x - inner / 2)


def _tukey(x: Floats) -> Floats:
    square = np.minimum(x, 1) ** 2
    return np.asarray(square * (3 - 3 * square + square**2) / 6)


def _square(x: Floats) -> Floats:
    return np.minimum(x, 1e150) ** 2


def _shrink_frobenius(x: Floats, alpha: float) -> Floats:
    edges = [(1 + math.sqrt(alpha)) / x, (1 - math.sqrt(alpha)) / x]
    return np.asarray(x * np.sqrt((1 - edges[0] ** 2) * (1 - edges[1] ** 2)))


def _shrink_operator(x: Floats, alpha: float) -> Floats:
    return np.sqrt(x) * np.sqrt((x - (alpha + 1) / x + _shrink_frobenius(x, alpha)) / 2)


def _shrink_nuclear(x: Floats, alpha: float) -> Floats:
    signal = _shrink_operator(x, alpha)
    return np.maximum(signal / x * signal - (alpha / x / signal + math.sqrt(alpha)) / signal, 0)


#: Table 2. The sum is of c²ρ(σ/c).
LOSSES: dict[str, Callable[[Floats], Floats]] = {
    "l1_l2": lambda x: x * (x / (1 + np.hypot(1, x / math.sqrt(2)))),
    "fair": _fair,
    "huber": _huber,
    "cauchy": lambda x: np.log1p(_square(x)) / 2,
    "geman_mcclure": lambda x: _square(x) / (1 + _square(x)) / 2,
    "welsch": lambda x: -np.expm1(-_square(x)) / 2,
    "tukey": _tukey,
}
#: η₁, η₂ and η₃, from x = 1 + √α up. The sum is of cη(σ/c).
SHRINKERS: dict[str, Callable[[Floats, float], Floats]] = {
    "shrink_frobenius": _shrink_frobenius,
    "shrink_operator": _shrink_operator,
    "shrink_nuclear": _shrink_nuclear,
}

Name = Literal[
    "nuclear", "schatten", "ky_fan",
    "shrink_frobenius", "shrink_operator", "shrink_nuclear",
    "l1_l2", "fair", "huber", "cauchy", "geman_mcclure", "welsch", "tukey",
]  # fmt: skip


class SumParams(SizedParams):
    function: Name = Field("nuclear", description="what to sum over the singular values")
    p: float | None = Field(None, gt=0, description="the exponent of schatten")
    k: int | None = Field(None, ge=1, description="how many singular values ky_fan adds")
    c: float | None = Field(
        None,
        ge=1e-100,
        le=1e100,
        description="a loss's threshold, or a shrinker's noise level; 1 if unset",
    )
    alpha: float | None = Field(
        None, gt=0, le=1, description="a shrinker's ratio of short side to long side; 1 if unset"
    )
    passes: int = Field(61, ge=3, description="most reads of the data, the live one included")


class Function:
    """The chosen function, as a sum of `terms` and a last step that turns it into the value."""

    def __init__(self, params: SumParams) -> None:
        self.name = name = params.function
        takes = {
            "p": name == "schatten",
            "k": name == "ky_fan",
            "c": name in LOSSES or name in SHRINKERS,
            "alpha": name in SHRINKERS,
        }
        for key, taken in takes.items():
            given = getattr(params, key) is not None
            if given and not taken:
                raise ConfigError(f"{key}: function {name!r} takes none; remove it")
            if taken and not given and key in ("p", "k"):
                raise ConfigError(f"{key}: is required by function {name!r}")
        self.p, self.alpha = params.p or 1.0, params.alpha or 1.0
        self.c = (params.c or 1.0) if takes["c"] else None
        #: Without a corner, the Gauss and Radau rules fall on either side of the sum.
        self.has_corner = name in ("huber", "tukey", *SHRINKERS)
        #: Whether one large singular value that has not been found yet could change the value.
        self.needs_largest = name in ("ky_fan", *SHRINKERS) or self.p > 2

    def terms(self, values: Floats, largest: float) -> Floats:
        """Powers are taken relative to the `largest` singular value, so that they stay finite."""
        x = values / (self.c or largest)
        if self.name in LOSSES:
            return LOSSES[self.name](x)
        if self.name in SHRINKERS:
            edge = 1 + math.sqrt(self.alpha)
            return np.where(x < edge, 0, SHRINKERS[self.name](np.maximum(x, edge), self.alpha))
        return np.asarray(np.minimum(x, 1e100 ** (1 / max(self.p, 1))) ** self.p)

    def finish(self, totals: Floats, largest: float) -> Floats:
        """The value for each sum of terms. A tiny p can make it infinite."""
        scale, totals = self.c or largest, np.maximum(totals, 0)
        with np.errstate(over="ignore"):
            return scale * (scale * totals if self.name in LOSSES else totals ** (1 / self.p))
