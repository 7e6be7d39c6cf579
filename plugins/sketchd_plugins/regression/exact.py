"""Ordinary least squares on whole rows, from exact normal equations."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from sketchd import Answer, Extent, Guarantee, LinearSketch, LowerBound, Shape, UpdateBatch
from sketchd.toolkit import Floats, Gram, limit_categories
from sketchd_plugins.regression.double_double import cholesky
from sketchd_plugins.regression.model import LABELS, Model, numbers
from sketchd_plugins.regression.params import RegressionParams
from sketchd_plugins.regression.solver import COLLINEAR, Fit

FIELDS = ("standard_errors", "intercept_standard_error", "r_squared")
#: Without `d` or a list of columns, more than this many are taken for a mistake.
MAX_COLUMNS = 2000
# A sum of squares this small, in a matrix of unit columns, is the rounding of its values.
_NEGLIGIBLE = COLLINEAR**2 / 1000


class Exact(LinearSketch[RegressionParams]):
    """The least-squares fit to whole rows, with standard errors; retractions leave no trace.

    MᵀM squares the condition number, so it is summed without rounding and factored in twice the
    precision of a float. The solution is then refined against the exact sums.

    >>> import sketchd
    >>> rows = [[1, 5], [2, 7], [4, 11]]
    >>> result = sketchd.solve("regression", rows, method="exact", target=1, intercept=True).result
    >>> result["coefficients"], result["intercept"], result["r_squared"]
    ({'0': 2.0}, 3.0, 1.0)
    """

    plugin = "regression"
    method = "exact"
    params_type = RegressionParams
    labels = LABELS
    accepts = default_for = frozenset({Shape.ROWS})
    uses_row_keys = False
    parts = ("gram",)
    example: ClassVar[dict[str, Any]] = {"target": "0", "intercept": True, "ridge": 10.0}

    def setup(self) -> None:
        params, source = self.params, self.inputs[0]
        params.check(source)
        allowed = (params.d or 0) + len(params.targets) + 1
        advice = "Raise `d` to allow that many, or use method = 'sparse'"
        self.gram = Gram(max(MAX_COLUMNS, allowed, source.most_columns or 0), advice)

    @property
    def named_columns(self) -> list[str]:
        return self.params.named

    def update(self, batch: UpdateBatch) -> None:
        limit_categories(self.inputs[0], self.gram, batch)
        self.gram.add(batch)

    def estimate(self) -> Answer:
        names, sums, power = self.gram.integers()
        norms = np.array([_root(total, power) for total in sums.diagonal()])
        model = Model(self.params, self.inputs[0], names, norms)
        gram = FixedPointGram(model, sums, power)
        rows = math.copysign(_root(sums[0, 0], power) ** 2, -1 if sums[0, 0] < 0 else 1)

        factor = gram.factor()
        if factor is None or rows < 0 or (rows == 0 and names):
            unmatched = (
                "rows were retracted that have not been inserted. If this lasts, read the topic "
                "from its beginning; `window` and `half_life` need a retraction to bear the time "
                "of its row"
            )
            return model.no_answer([unmatched], FIELDS)
        if model.empty[model.unknowns :].all():
            return model.no_answer([], FIELDS)

        fit = Fit(model, factor)
        solution = fit.solution
        for _ in range(2):
            gradient = gram.times(model.combination(solution))[: model.unknowns]
            solution = solution + fit.step(gradient - model.penalty[:, None] ** 2 * solution)

        squares = gram.squared_norms(model.combination(solution))
        errors, errors_warnings = _standard_errors(fit, squares, rows)
        explained, explained_warnings = _r_squared(model, gram, squares)
        return model.answer(
            solution,
            np.sqrt(squares),
            [*fit.warnings(), *errors_warnings, *explained_warnings],
            standard_errors=model.by_feature(errors),
            intercept_standard_error=model.of_intercept(errors),
            r_squared=numbers(explained),
        )

    def guarantee(self) -> Guarantee:
        return Guarantee("the least-squares fit to the rows that stand", None, 0.0, "exact")

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        columns = len(self.inputs[0].columns or ()) or extents[0].cols
        return Gram.planned_bytes(columns)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        n, d = max(2, extents[0].rows), extents[0].cols
        bits = d**2 * math.log2(n * max(1, d))
        source = "Clarkson and Woodruff 2009, Theorem 3.14"
        return LowerBound(math.ceil(bits / 8), "d² log(nd) bits", source)


class FixedPointGram:
    """The model's MᵀM, in its units, as integers that count units of 2⁻²⁵⁶."""

    _POINT = 256

    def __init__(self, model: Model, sums: Any, power: int) -> None:
        chosen = np.pad(sums, (0, 1), constant_values=np.array(0, object))
        shifts = (power + self._POINT - model.units[:, None] - model.units).astype(object)
        chosen = chosen[np.ix_(model.origins, model.origins)]
        self._entries = chosen << np.maximum(shifts, 0) >> np.maximum(-shifts, 0)

    def factor(self) -> Floats | None:
        """R with RᵀR = MᵀM, or None if no set of rows has these sums."""
        if np.abs(self._entries).max() > 2 << self._POINT:
            return None
        high = self._floats(self._entries, 1)
        low = self._floats(self._entries - self._integers(high), 1)
        factor = cholesky(high, low, _NEGLIGIBLE)
        return factor if np.abs(high).max() < COLLINEAR**2 else None

    def times(self, weights: Floats) -> Floats:
        return self._floats(self._entries @ self._integers(weights), 2)

    def squared_norms(self, weights: Floats) -> Floats:
        """‖Mw‖² for each column w."""
        exact = self._integers(weights)
        return self._floats((self._entries @ exact * exact).sum(axis=0), 3).clip(min=0)

    def _integers(self, values: Floats) -> Any:
        return np.frompyfunc(int, 1, 1)(np.ldexp(values, self._POINT))

    def _floats(self, integers: Any, factors: int) -> Floats:
        return np.ascontiguousarray(integers / (1 << factors * self._POINT), np.float64)


def _standard_errors(fit: Fit, squares: Floats, rows: float) -> tuple[Floats, list[str]]:
    """The spread of each coefficient, were the residuals independent with one variance."""
    errors = np.full(fit.solution.shape, np.nan)
    if rows - fit.freedom < 1e-6:
        return errors, ["standard errors need more rows than coefficients"]
    spread = np.linalg.norm(fit.whitener @ fit.basis.T, axis=1)
    spread[fit.undetermined] = np.nan
    return fit.model.in_units(np.outer(spread, np.sqrt(squares / (rows - fit.freedom)))), []


def _r_squared(model: Model, gram: FixedPointGram, squares: Floats) -> tuple[Floats, list[str]]:
    """Against the mean where there is an intercept, and otherwise against zero."""
    baseline = np.zeros((model.unknowns, len(squares)))
    if model.has_intercept and not model.empty[ones := model.unknowns - 1]:
        products = gram.times(np.eye(len(model.names), 1, -ones))[:, 0]
        baseline[ones] = products[model.unknowns :] / products[ones]
    totals = gram.squared_norms(model.combination(baseline))
    totals[totals < _NEGLIGIBLE] = np.nan
    constant = np.flatnonzero(np.isnan(totals) & ~model.empty[model.unknowns :]) + model.unknowns
    warning = f"r_squared does not exist for a constant target: {model.describe(constant)}"
    return 1 - squares / totals, [warning] if len(constant) else []


def _root(total: int, power: int) -> float:
    """√|total × 2 ** power| for an even power, which a float holds where the square may not fit."""
    half = max(0, total.bit_length() - 128) // 2
    return math.ldexp(math.sqrt(abs(total) >> 2 * half), half + power // 2)
