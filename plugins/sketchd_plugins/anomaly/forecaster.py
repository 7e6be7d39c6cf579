"""The expected value and the usual error of many series."""

from typing import NamedTuple

import numpy as np

from sketchd import WindowSpan
from sketchd.toolkit import Floats
from sketchd_plugins.anomaly.seasons import DAY, FLAT, Seasons
from sketchd_plugins.anomaly.series import SeriesState, ratio
from sketchd_plugins.anomaly.shifts import Shifts

#: Variances are averaged over this many times `patience`.
MEMORY = 20
#: A variance is replaced if it is this many times what a trial measures.
_STALE = 9
#: Errors under this share of a value are rounding.
_ROUNDING = 1e-9


class Forecast(NamedTuple):
    """One window's forecast.

    Args:
        seasonal: From the seasons alone.
        expected: With any lasting change.
        former: The level before that change. Nothing between it and `expected` is an error.
        variance: Of the errors.
        recurring: The variance of swings that come at this time of day or week.
        bursts: The variance of swings that come often, at any time.
    """

    seasonal: Floats
    expected: Floats
    former: Floats
    variance: Floats
    recurring: Floats
    bursts: Floats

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
        self.trial = max(DAY // step, 14)
        self.trial_left, self.trial_sum = np.zeros(width, np.int64), np.zeros(width)

    def forecast(self, span: WindowSpan) -> Forecast:
        seasons, shifts, slot = self.seasons, self.shifts, self.seasons.slot
        seasonal = seasons.forecast(span.end + span.utc_offset - span.step // 2)
        if seasons.slot != slot:
            self._start_trials()
        seasonal = np.where(np.isnan(seasonal), shifts.level, seasonal)
        expected = shifts.gain * seasonal + shifts.offset
        # Clipped errors take weeks to show that a series has become far noisier.
        variance = np.maximum(self.variance * seasons.calm, shifts.noise / 4)
        former = np.where(shifts.has_left_season, expected, seasonal)
        variance += (_ROUNDING * expected) ** 2
        return Forecast(seasonal, expected, former, variance, seasons.recurring, seasons.bursts)

    def learn(self, values: Floats, forecast: Forecast, clipped_errors: Floats) -> None:
        """The caller clips the errors, so that an incident does not pass for noise."""
        known = values == values
        # A series' first value is its own forecast.
        seasonal = np.where(np.isnan(forecast.seasonal), values, forecast.seasonal)
        errors = values - seasonal
        self.seasons.learn(values, errors, known)

        has_error = clipped_errors == clipped_errors
        self.count = np.minimum(self.count + has_error, self.memory)
        squares = self._bound(clipped_errors**2 / self.seasons.calm)
        self.variance += ratio(squares - self.variance, self.count * has_error)
        if self.trial_left.any():
            self._advance_trials(squares)

        if self.shifts.learn(values, seasonal, errors, known):
            self.shifts.close(self.variance, self.seasons.model == FLAT)

    def _bound(self, squares: Floats) -> Floats:
        """One window adds a tenth at most to a variance, unless the series is mostly constant."""
        noise = self.shifts.noise
        most = np.maximum(self.count / 10, 9) * np.maximum(self.variance, noise)
        return np.where(noise > 0, np.minimum(squares, most), squares)

    def _start_trials(self) -> None:
        """Until a season is found it passes for noise, so a day's errors are then measured anew."""
        is_found = self.seasons.model > self.richest_model
        self.richest_model = np.maximum(self.richest_model, self.seasons.model)
        self.trial_left[is_found], self.trial_sum[is_found] = self.trial, 0

    def _advance_trials(self, squares: Floats) -> None:
        on_trial = (self.trial_left > 0) & (squares == squares)
        np.add(self.trial_sum, squares, out=self.trial_sum, where=on_trial)
        self.trial_left -= on_trial
        measured = self.trial_sum / self.trial
        is_stale = on_trial & (self.trial_left == 0) & (_STALE * measured < self.variance)
        is_stale &= self.seasons.is_strong
        self.variance[is_stale], self.count[is_stale] = measured[is_stale], self.trial
