"""What the sketching methods share: the state SᵀM, and the fit to it."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sketchd import (
    ConfigError,
    Extent,
    Guarantee,
    Keys,
    LinearSketch,
    LowerBound,
    Shape,
    UpdateBatch,
)
from sketchd.toolkit import Floats, KeyedTable, Projection, derive, limit_categories
from sketchd_plugins.regression.model import LABELS, Model, listing
from sketchd_plugins.regression.params import RegressionParams
from sketchd_plugins.regression.solver import COLLINEAR, Fit

#: The bound on features where neither `d` nor the stream gives one.
DEFAULT_D = 50
#: A sketch needs this many rows beyond its unknowns to say anything of its residual.
SPARE_ROWS = 4


@dataclass(frozen=True)
class Sketched:
    """The sketch as a regression problem, in the model's units.

    `rounding` is about how far floating-point sums have moved each column. `fit` is None where
    the sketch supports no answer.
    """

    model: Model
    matrix: Floats
    rounding: Floats
    fit: Fit | None
    warnings: list[str]

    def residuals(self, solution: Floats) -> Floats:
        """‖Sᵀ(b − Ax)‖ for each target."""
        return np.asarray(np.linalg.norm(self.matrix @ self.model.combination(solution), axis=0))

    def slack(self, solution: Floats) -> Floats:
        """How much of those norms may be rounding."""
        return (self.rounding + 1e-15) @ np.abs(self.model.combination(solution))


class SketchedRegression(LinearSketch[RegressionParams]):
    """Keeps SᵀM by column key, for a projection S of the row keys."""

    plugin = "regression"
    params_type = RegressionParams
    labels = LABELS
    accepts = frozenset({Shape.ENTRIES, Shape.ROWS, Shape.COLUMNS})
    parts = ("columns", "ones", "rounding")
    example: ClassVar[dict[str, Any]] = {"target": "0", "d": 24, "ridge": 1e6}

    @abstractmethod
    def sized_for_eps(self) -> int:
        """The size that keeps the promise for `unknowns` coefficients."""

    @abstractmethod
    def projection(self, seed: int) -> Projection: ...

    def setup(self) -> None:
        params, source = self.params, self.inputs[0]
        params.check(source)
        if source.columns is not None:
            self.d = len(params.features(source.columns))
        else:
            guess = max(1, min(DEFAULT_D, (params.size or 4 * DEFAULT_D) // 4))
            self.d = params.d or guess + len(params.features(source.listed))
        self.unknowns = self.d + (params.intercept is not False)
        self.size = params.size or self.sized_for_eps()
        if self.size < self.unknowns + SPARE_ROWS:
            raise ConfigError(
                f"size: {self.size} rows cannot determine {self.unknowns} coefficients; "
                "raise it to several times as many, or remove it and set `eps`"
            )
        self.projector = self.projection(derive(self.seed, "rows"))
        self.columns = KeyedTable(self.projector.size)
        # The implicit column of ones has its own table, since any name might be a user's.
        self.ones = KeyedTable(self.projector.size)
        self.rounding = KeyedTable(1)

    @property
    def named_columns(self) -> list[str]:
        return self.params.named

    @cached_property
    def delta(self) -> float:
        """The chance of failure allowed to each target."""
        return self.params.delta / len(self.params.targets)

    def update(self, batch: UpdateBatch) -> None:
        limit_categories(self.inputs[0], self.columns, batch)
        self.projector.project_rows(batch, self.columns)
        if self.params.intercept is True:
            bounds, marks = batch.lines
            one_key = Keys.of(np.zeros(len(marks), np.int64))
            ones = UpdateBatch(batch.rows[bounds[:-1]], one_key, marks)
            self.projector.project_rows(ones, self.ones)
        self._note_rounding(batch)

    def _note_rounding(self, batch: UpdateBatch) -> None:
        """Tell a small column from what is left of a deleted one, by the values it has held."""
        # Integers and short binary fractions add up exactly, and so leave no trace when deleted.
        sizes = np.abs(batch.values)
        inexact = (256 * sizes != np.floor(256 * sizes)) | (sizes > 2.0**32)
        if inexact.any():
            cols, codes = batch.cols.distinct
            totals = np.bincount(codes, sizes * inexact).astype(np.float64)
            self.rounding.add(cols, totals[:, None] * 2.0**-53)

    def scale(self, factor: float) -> None:
        super().scale(factor)
        if factor < 0:
            self.rounding *= -1  # It adds up, even where the values cancel.

    def sketched(self) -> Sketched:
        keys, columns = self.columns.items()
        columns = np.vstack([self.ones.get(Keys.of([0])), columns]) * self.projector.scale
        rounding = np.append(0, self.rounding.get(keys))
        norms, names = np.hypot.reduce(columns, axis=1), keys.names()

        warnings = []
        kept = np.append(True, norms[1:] > 100 * rounding[1:])
        if lost := [repr(name) for name, keep in zip(names, kept[1:], strict=True) if not keep]:
            warnings.append(f"cancelled to within rounding, and taken as zero: {listing(lost)}")
        names = [name for name, keep in zip(names, kept[1:], strict=True) if keep]
        model = Model(self.params, self.inputs[0], names, norms[kept])

        def in_model(values: Floats) -> Floats:
            padded = np.concatenate([values[kept], np.zeros_like(values[:1])])
            return np.asarray(np.ldexp(padded[model.origins].T, -model.units))

        matrix, rounding = in_model(columns), in_model(rounding)
        if len(worn := np.flatnonzero(rounding > 1e-6)):
            warnings.append(
                f"far larger values were deleted from {model.describe(worn)}, and their rounding "
                "left under six digits; rebuild the sketch without them"
            )
        fit = None
        if model.unknowns + SPARE_ROWS > len(matrix):
            warnings.append(self.outgrown(model, "there is no answer"))
        elif not model.empty[model.unknowns :].all():
            noise = 10 * rounding[: model.unknowns].max(initial=0)
            fit = Fit(model, matrix, float(np.clip(noise, COLLINEAR, 1e-5)))
            warnings += fit.warnings()
        return Sketched(model, matrix, rounding, fit, warnings)

    def outgrown(self, model: Model, so: str) -> str:
        fix = "raise `size`" if self.params.size else f"set d = {len(model.features)} or more"
        return (
            f"the data has {len(model.features)} features and the sketch is sized for {self.d}, "
            f"so {so}; {fix}"
        )

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        columns = len(self.inputs[0].columns or ()) or extents[0].cols
        tables = self.columns.planned_bytes(columns + (self.params.intercept is True))
        return tables + self.rounding.planned_bytes(columns)

    def fit_memory(self, extents: Sequence[Extent]) -> int:
        """What `sketched` holds: the sketch in the model's units, and an orthonormal basis."""
        return 2 * self.planned_parts(extents)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        n, d, eps = max(2, extents[0].rows), max(1, extents[0].cols - 1), self.guarantee().eps
        if self.passes > 1 or not eps or n < d * math.log10(n * d) / (36 * eps):
            return None
        bits = d**2 / eps * math.log2(n * d)
        source = "Clarkson and Woodruff 2009, Theorem 3.7"
        return LowerBound(math.ceil(bits / 8), "d² log(nd) / eps bits", source)


class NearLeastResidual(SketchedRegression):
    """The methods that promise a residual within 1 + eps of the least."""

    @abstractmethod
    def eps_at(self, rank: float) -> float:
        """The eps that this size keeps for so many coefficients."""

    def guarantee(self) -> Guarantee:
        loss = "√(‖Ax − b‖² + ridge‖x‖²)" if self.params.ridge else "‖Ax − b‖"
        statement = f"{loss} is within 1 + eps of the least possible, for up to {self.d} features"
        eps = self.eps_at(self.unknowns) if self.params.size else self.params.eps
        return Guarantee(statement, eps, self.params.delta, "calibrated")
