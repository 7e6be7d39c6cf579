"""Which value of each category is left out, so that the others' coefficients are differences.

A category's columns add up to 1 in every row, as the intercept's does. Keeping them all would
leave the coefficients undetermined. The choice is made for each answer, from the values that
stand, so it does not depend on the order of the rows or on how they were merged.
"""

import math
from collections.abc import Mapping

from sketchd import Categories, Input
from sketchd_plugins.regression.params import RegressionParams

#: A column this much shorter than its category has decayed away, or is a retraction's rounding.
_TRACE = 1e-6


class Baselines:
    """The baselines, given the norm of each column that has data."""

    def __init__(self, params: RegressionParams, source: Input, norms: Mapping[str, float]) -> None:
        #: Each category's baseline, or None where it has none. Empty without categories.
        self.values: dict[str, str | None] = {}
        #: The columns that categories have made, and those of them that get a coefficient.
        self.columns: set[str] = set()
        self.features: list[str] = []
        self.warnings: list[str] = []

        by_field = source.categories.columns_by_field(norms) if source.categories else {}
        # Without an intercept, one category keeps every value, and so stands in for it.
        unpinned = [field for field in by_field if field not in params.baseline]
        kept_whole = unpinned[:1] if params.intercept is False else []
        for field, columns in by_field.items():
            length = math.hypot(*(norms[name] for name in columns))
            standing = [name for name in columns if norms[name] > _TRACE * length]
            baseline = None
            if standing and field not in kept_whole:
                baseline = self._choose(field, standing, params.baseline.get(field))
            self.values[field] = baseline and baseline.removeprefix(Categories.column(field, ""))
            self.columns.update(columns)
            self.features += [name for name in standing if name != baseline]

    def _choose(self, field: str, standing: list[str], wanted: str | int | None) -> str:
        if wanted is None:
            return standing[0]
        column = Categories.column(
            field, str(wanted).lower() if type(wanted) is bool else f"{wanted}"
        )
        if column in standing:
            return column
        self.warnings.append(
            f"no row has the baseline {column!r}, so effects are against {standing[0]!r}"
        )
        return standing[0]
