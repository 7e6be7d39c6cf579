"""Which column plays which part, and the way from a solution back to named results."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sketchd import Answer, Input, Keys, UpdateBatch
from sketchd.toolkit import Floats, Ints, KeyIndex
from sketchd_plugins.regression.baselines import Baselines
from sketchd_plugins.regression.params import RegressionParams

LABELS = {
    "residual_norm": "What the fit leaves unexplained",
    "coefficients": "Effect of each feature",
    "intercept": "Prediction when every feature is 0",
    "r_squared": "Share of variation explained",
    "standard_errors": None,
    "intercept_standard_error": None,
}


class Model:
    """The matrix M = [A | B]: the features, then any intercept, and then the targets.

    Every solver works on columns divided by `2 ** units`, which makes them about one long. That
    is exact, and keeps both overflow and the columns' units out of the numerics.
    """

    def __init__(
        self, params: RegressionParams, source: Input, seen: Sequence[str], norms: Floats
    ) -> None:
        """`norms` are those of the implicit column of ones and then of the columns `seen`."""
        self.params = params
        self.baselines = Baselines(params, source, dict(zip(seen, norms[1:], strict=True)))
        plain = sorted(set(seen) - self.baselines.columns, key=_natural)
        listed = dict.fromkeys([*source.listed, *plain, *self.baselines.features])
        self.features = params.features(list(listed))
        self.has_intercept = params.intercept is not False
        #: None is the implicit column of ones.
        self.names = [*self.features, *[params.ones] * self.has_intercept, *params.targets]
        self.unknowns = len(self.features) + self.has_intercept

        position = {name: i for i, name in enumerate([None, *seen])}
        #: Each column's place in `norms`, or -1 where it has no data.
        self.origins = np.array([position.get(name, -1) for name in self.names])
        norms = np.append(norms, 0.0)[self.origins]
        self.empty = norms == 0

        damping = np.where(np.arange(len(norms)) < len(self.features), math.sqrt(params.ridge), 0)
        self.units = np.frexp(np.hypot(norms, damping))[1].astype(np.int64).clip(min=-1000)
        #: Ridge regression is least squares with these as extra, diagonal rows of A.
        self.penalty: Floats = np.ldexp(damping, -self.units)[: self.unknowns]

    def combination(self, solution: Floats) -> Floats:
        """The weights W with MW = B − AX, the residuals."""
        return np.vstack([-solution, np.eye(len(self.params.targets))])

    def entries(self, batch: UpdateBatch) -> tuple[Ints, Ints, Floats]:
        """The batch's part of M: for each entry its position in the batch, column and value."""
        index, places = self._lookup
        columns = places[index.find(batch.cols)]
        at = np.flatnonzero(columns >= 0)
        columns, values = columns[at], batch.values[at]
        if self.params.intercept is True:
            bounds, marks = batch.lines
            at, values = np.append(at, bounds[:-1]), np.append(values, marks)
            columns = np.append(columns, np.full(len(marks), len(self.features)))
        return at, columns, values * np.ldexp(1.0, -self.units)[columns]

    @cached_property
    def _lookup(self) -> tuple[KeyIndex, Ints]:
        places = {name: j for j, name in enumerate(self.names) if name is not None}
        return KeyIndex(Keys.of(places)), np.array([*places.values(), -1])

    def in_units(self, solution: Floats) -> Floats:
        """Coefficients, a column for each target, in the units of the data."""
        with np.errstate(over="ignore"):
            shifts = self.units[self.unknowns :] - self.units[: self.unknowns, None]
            return np.asarray(np.ldexp(solution, shifts))

    def by_feature(self, table: Floats) -> list[dict[str, float | None]]:
        rows = table[: len(self.features)].T.tolist()
        return [dict(zip(self.features, map(_finite, row), strict=True)) for row in rows]

    def of_intercept(self, table: Floats) -> list[float | None]:
        return numbers(table[-1] if self.has_intercept else np.zeros(table.shape[1]))

    def lengths(self, norms: Floats) -> list[float | None]:
        """A norm for each target, in the units of the data."""
        return numbers(np.ldexp(norms, self.units[self.unknowns :]))

    def answer(
        self, solution: Floats, residuals: Floats, warnings: Sequence[str], **more: Sequence[Any]
    ) -> Answer:
        """`more` holds further fields, each with a value for every target."""
        table = self.in_units(solution)
        if not np.isfinite(table).all():
            warnings = [*warnings, "some coefficients are too large for a float; rescale the data"]
        fields: dict[str, Sequence[Any]] = {
            "coefficients": self.by_feature(table),
            "intercept": self.of_intercept(table),
            "residual_norm": self.lengths(residuals),
        }
        return self._assemble({**fields, **more}, warnings)

    def no_answer(self, warnings: Sequence[str], more: Sequence[str]) -> Answer:
        names = ["coefficients", "intercept", "residual_norm", *more]
        return self._assemble(dict.fromkeys(names, [None] * len(self.params.targets)), warnings)

    def _assemble(self, fields: dict[str, Sequence[Any]], warnings: Sequence[str]) -> Answer:
        targets, absent = self.params.targets, self.empty[self.unknowns :]
        result: dict[str, Any] = {}
        for field, values in fields.items():
            known = {t: None if absent[i] else values[i] for i, t in enumerate(targets)}
            result[field] = known if isinstance(self.params.target, list) else known[targets[0]]
        if self.baselines.values:
            result["baselines"] = self.baselines.values
        return Answer(result, [*self._gaps(), *self.baselines.warnings, *warnings])

    def _gaps(self) -> list[str]:
        if self.empty.all():
            return ["there is no data yet"]
        gaps = [
            f"the {'intercept' if j < self.unknowns else 'target'} column {self.names[j]!r} is "
            "missing or all zero; check its name"
            for j in range(len(self.features), len(self.names))
            if self.empty[j]
        ]
        return gaps if self.unknowns else [*gaps, "there is no column yet besides the target"]

    def describe(self, columns: Ints) -> str:
        names = [self.names[j] for j in columns]
        return listing(["the intercept" if name is None else repr(name) for name in names])


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def numbers(values: Floats) -> list[float | None]:
    return [_finite(value) for value in values.tolist()]


def _finite(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None  # The sum turns -0.0 into 0.0.


def _natural(name: str) -> tuple[float, str]:
    return len(name) if name.isdigit() else math.inf, name
