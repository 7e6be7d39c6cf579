"""The ℓp norm of a vector without its k heaviest keys: Li, Lin and Woodruff 2024, Algorithm 1."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from sketchd import (
    Answer,
    ConfigError,
    Extent,
    Guarantee,
    LinearSketch,
    LowerBound,
    Shape,
    SizedParams,
    Sketch,
    SparseMatrix,
    UpdateBatch,
    hookimpl,
)
from sketchd.toolkit import CountSketch, Floats, Ints, derive, enclosing, kernel, uniforms
from sketchd_plugins.lp_residual.sampling import Sampler, noise_level

#: Weights are whole multiples of 1/STEPS, kept as integers so that integer updates cancel.
STEPS = 256
ROUNDING = 1e-12
#: The bounds are cautious, so a value within eps may have bounds this much further apart.
SLACK = 1.4


class LpParams(SizedParams):
    k: int = Field(10, ge=0, description="how many of the heaviest keys to leave out")
    p: float = Field(3.0, ge=2, le=6, description="the order of the norm")
    n: int = Field(1_000_000, ge=1, description="rough upper bound on distinct keys, for sizing")


class LpResidual(LinearSketch[LpParams]):
    """`value` is within (1 ± eps)‖x − x_k‖_p; with k = 0, of the ℓp norm itself.

    Algorithm 1 and Theorem 4.4 of Li, Lin and Woodruff 2024: a CountSketch finds the heaviest
    keys, they are taken out of an ℓp estimator that runs beside it, and that measures the rest.

    >>> import sketchd
    >>> vector = [100, 3, -4, 5, -200]
    >>> result = sketchd.solve("lp_residual", vector, method="countsketch", k=2, p=3).result
    >>> round(result["value"], 6)
    6.0
    """

    plugin = "lp_residual"
    method = "countsketch"
    params_type = LpParams
    labels = {"value": "Size without the heaviest keys"}
    accepts = frozenset({Shape.VECTOR})
    parts = ("buckets", "plain", "weighted")
    example: ClassVar[dict[str, Any]] = {"k": 3, "n": 1000}

    def setup(self) -> None:
        k = self.params.k
        self.sampler = Sampler(self.params.p, self.params.eps, self.params.delta)
        self.size = self.params.size or math.ceil(self.sampler.cells_for(self.params.n, k))
        if self.size < 4 * (k + 1):
            raise ConfigError(f"size: with k = {k}, give at least {4 * (k + 1)}, or leave it out")
        # A key's line picks its cell, so there must be many more lines than cells.
        width = max(8 * math.isqrt(self.size), min(64 * (k + 8), self.size))
        self.counts = CountSketch(derive(self.seed, "counts"), width)
        self.weight_seed = derive(self.seed, "weights")
        self.buckets = self.counts.empty()
        self.plain, self.weighted = np.zeros(self.size), np.zeros(self.size)

    def update(self, batch: UpdateBatch) -> None:
        keys, codes = batch.rows.distinct
        lines, signs = self.counts.locate(keys)
        amounts = signs * np.bincount(codes, batch.values)
        self.counts.add(self.buckets, lines, amounts)
        # One uniform number gives both a weight and a second sign.
        u = 2 * uniforms(self.weight_seed, keys.ids, 1)[:, 0] - 1
        weights = np.copysign(np.rint(STEPS * np.abs(u) ** (-1 / self.params.p)), u)
        _add_to_cells(self.plain, self.weighted, lines % self.size, amounts, weights)

    def estimate(self) -> Answer:
        value, low, high = self.residual()
        eps, warnings = self.params.eps, []
        if low * (1 + SLACK * eps) < value or high > value * (1 + SLACK * eps):
            remedy = f"size (now {self.size})" if self.params.size else f"n (now {self.params.n})"
            warnings.append(
                f"the sketch is too small for this data, so value may be off by more than "
                f"eps = {eps:g}: rely on low and high, or raise {remedy}"
            )
        return Answer({"value": value, "low": low, "high": high}, warnings)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        sizes = np.sort(np.abs(matrices[0].csr().sum(axis=1)))[::-1][self.params.k :]
        unit = float(sizes.max(initial=0)) or 1.0
        value = unit * float(np.sum((sizes / unit) ** self.params.p) ** (1 / self.params.p))
        return Answer(enclosing(value, ROUNDING * value + matrices[0].rounding))

    def residual(self) -> tuple[float, float, float]:
        k, p = self.params.k, self.params.p
        # Lines 12 to 14. A heavy key's cell is set aside whole, so no error is left behind in it.
        known, error, free = self.measure_heavy_keys()
        sizes = np.append(known, np.abs(self.plain[free]))
        # Lines 15 to 18. A key too faint for the CountSketch may still stand out among the cells.
        kept = np.ones(len(sizes), bool)
        kept[np.argpartition(-sizes, k)[:k]] = False
        known, free, removed = known[kept[: len(known)]], free[kept[len(known) :]], sizes[~kept]

        # Line 19, in a unit that keeps p-th powers in range.
        unit = float(sizes[kept].max())
        if unit == 0:
            return 0.0, 0.0, 0.0
        known, plain = known / unit, np.abs(self.plain[free]) / unit
        rest, below, above = self.sampler.power_sum(plain, abs(self.weighted[free]) / unit / STEPS)
        too_little, too_much = self.removal_doubt(removed / unit, plain)
        below, above = below + too_little, above + too_much

        share = len(free) / self.size
        total = np.sum(known**p) + rest / share
        doubt = p * error / unit * np.linalg.norm(known ** (p - 1)) + ROUNDING * total
        powers = total + np.array([0, -doubt - below / share, doubt + above / share])
        value, low, high = (unit * np.maximum(powers, 0) ** (1 / p)).tolist()
        return value, low, high

    def measure_heavy_keys(self) -> tuple[Floats, float, Ints]:
        """Sizes of the keys that the CountSketch knows well, their error, and the other cells."""
        heavy = self.counts.heavy(self.buckets, self.params.k, self.params.delta)
        sizes = np.abs(heavy.amounts[: self.size // 4])
        sizes = sizes[sizes * self.params.eps > 4 * heavy.error]
        free = np.delete(np.arange(self.size), heavy.lines[: len(sizes)] % self.size)
        return sizes, heavy.error, free

    def removal_doubt(self, removed: Floats, plain: Floats) -> tuple[float, float]:
        """How much too little, and too much, of ‖x‖_p^p the k largest cells may have taken."""
        p, level, noise = self.params.p, noise_level(plain), math.sqrt(np.mean(plain**2))
        # A cell from within the noise need not hold a heavy key at all.
        too_little = np.count_nonzero(removed <= level) * level**p
        # Among near equals, those that noise has lifted go, and those it has lowered stay.
        edge = float(plain.max())
        gone, staying = np.sum(removed < edge + 6 * noise), np.sum(plain > edge - 6 * noise)
        lowered = noise * math.sqrt(2 * math.log(1 + gone))
        return float(too_little), float(min(gone, staying) * p * lowered * edge ** (p - 1))

    def guarantee(self) -> Guarantee:
        k, n = self.params.k, self.params.n
        eps: float | None = self.params.eps
        if self.params.size:
            samplers = (replace(self.sampler, eps=e) for e in np.geomspace(1e-4, 1, 401).tolist())
            eps = next((s.eps for s in samplers if s.cells_for(n, k) <= self.size), None)
        statement = "value is within (1 ± eps)‖x − x_k‖_p, for up to n keys"
        return Guarantee(statement, eps, self.params.delta, "calibrated")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        bits = extents[0].rows ** (1 - 2 / self.params.p)
        source = "Bar-Yossef et al. 2004, as cited by Li, Lin and Woodruff 2024"
        return LowerBound(math.ceil(bits / 8), "n^(1−2/p) bits", source)


@kernel
def _add_to_cells(
    plain: Floats, weighted: Floats, cells: Ints, amounts: Floats, weights: Floats
) -> None:
    # With np.add.at, an update took several times as long.
    for i in range(len(cells)):
        plain[cells[i]] += amounts[i]
        weighted[cells[i]] += amounts[i] * weights[i]


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [LpResidual]
