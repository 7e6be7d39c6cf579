"""The expected value and the usual error of many series."""

from typing import NamedTuple

import numpy as np

from sketchd import WindowSpan
from sketchd.toolkit import Floats
from sketchd_plugins.anomaly.seasons import FLAT, Seasons
from sketchd_plugins.anomaly.series import SeriesState, ratio
from sketchd_plugins.anomaly.shifts import Shifts

#: Variances are averaged over this many times `patience`.
MEMORY = 20
#: Errors under this share of a value are rounding.
_ROUNDING = 1e-9


class Forecast(NamedTuple):
    """One window's forecast. Anything between `expected` and `former` is no error at all."""

    seasonal: Floats
    expected: Floats
    former: Floats
    variance: Floats

    def errors(self, values: Floats) -> Floats:
        low, high = np.minimum(self.expected, self.former), np.maximum(self.expected, self.former)
        return values - np.minimum(np.maximum(values, low), high)


def z_scores(errors: Floats, variance: Floats, limit: float) -> Floats:
    """Errors in standard deviations. They near `limit` for a series that never varied."""
    return ratio(errors, np.sqrt(variance + (errors / limit) ** 2))


class Forecaster(SeriesState):
    """Seasons, lasting changes on top of them, and the variance of what is left.

    A series whose value is NaN in a window learns nothing from it.

    Args:
        width: The number of series.
        step: Milliseconds from one window to the next.
        patience: The windows for which a change must last to become normal.
    """

    def __init__(self, width: int, step: int, patience: int) -> None:
        self.seasons, self.shifts = Seasons(width, step), Shifts(width, patience)
        self.memory = MEMORY * patience
        self.variance = np.zeros(width)
        #: The windows that each variance is an average of.
        self.count = np.zeros(width)
        self.richest_model = np.full(width, FLAT)

    def forecast(self, span: WindowSpan) -> Forecast:
        seasons, shifts, slot = self.seasons, self.shifts, self.seasons.slot
        seasonal = seasons.forecast(span.end + span.utc_offset - span.step // 2)
        if seasons.slot != slot:
            self._forget_unlearned_seasons()
        seasonal = np.where(np.isnan(seasonal), shifts.level, seasonal)
        expected = shifts.gain * seasonal + shifts.offset
        variance = np.maximum(self.variance * seasons.calm, seasons.recurring)
        former = np.where(shifts.has_left_season, expected, seasonal)
        return Forecast(seasonal, expected, former, variance + (_ROUNDING * expected) ** 2)

    def learn(self, values: Floats, forecast: Forecast, clipped_errors: Floats) -> None:
        """The caller clips the errors, so that an incident does not pass for noise."""
        known = values == values
        # A series' first value is its own forecast.
        seasonal = np.where(np.isnan(forecast.seasonal), values, forecast.seasonal)
        errors = values - seasonal
        self.seasons.learn(values, errors, known)

        has_error = clipped_errors == clipped_errors
        self.count = np.minimum(self.count + has_error, self.memory)
        change = clipped_errors**2 / self.seasons.calm - self.variance
        self.variance += ratio(change, self.count * has_error)

        if self.shifts.learn(values, seasonal, errors, known):
            self.shifts.close(self.variance, self.seasons.model == FLAT)
            # Clipping would take weeks to admit that a series has become far noisier.
            is_noisier = self.shifts.noise > 4 * self.variance
            self.variance[is_noisier] = self.shifts.noise[is_noisier]

    def _forget_unlearned_seasons(self) -> None:
        """Until a season is found it passes for noise, so the variance then starts again."""
        is_found = self.seasons.model > self.richest_model
        self.richest_model = np.maximum(self.richest_model, self.seasons.model)
        self.variance[is_found] = np.minimum(self.variance, self.shifts.noise)[is_found]
        self.count[is_found] = np.minimum(self.count[is_found], self.shifts.longest)
