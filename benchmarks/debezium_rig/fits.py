"""A regression of y on x, as PostgreSQL computes it and as sketchd estimates it."""

import math
from typing import NamedTuple

DIGITS = 12


class Fit(NamedTuple):
    slope: float
    intercept: float
    rows: int

    def digits_shared_with(self, other):
        """Of the worse coefficient, and none at all if the fits are of different rows."""
        if other is None or other.rows != self.rows:
            return 0.0
        error = max(abs(other.slope / self.slope - 1), abs(other.intercept / self.intercept - 1))
        return -math.log10(max(error, 1e-16))


def both_fits(postgres, table, estimate):
    """PostgreSQL's fit, and that of an estimate, which is None if it has no answer."""
    (sums,) = postgres.rows(f"""
        SELECT regr_slope(y, x) AS slope, regr_intercept(y, x) AS intercept,
               regr_count(y, x) AS rows, regr_sxx(y, x) AS sxx
        FROM {table}""")
    truth, result = Fit(sums["slope"], sums["intercept"], sums["rows"]), estimate["result"]
    if not result or not (result["standard_errors"] or {}).get("x"):
        return truth, None
    # An estimate gives its count of rows n through the slope's variance, RSS / ((n − 2) Sxx).
    rows = 2 + (result["residual_norm"] / result["standard_errors"]["x"]) ** 2 / sums["sxx"]
    return truth, Fit(result["coefficients"]["x"], result["intercept"], round(rows))


def sketch_config(name, topic, *, latest):
    """A stream and its regression, both called `name`."""
    return f"""
[streams.{name}]
topic = "{topic}"
cdc = "debezium"
columns = ["x", "y"]
{'latest = "id"' if latest else ""}

[sketches.{name}]
plugin = "regression"
method = "exact"
input = "{name}"
target = "y"
intercept = true
"""
