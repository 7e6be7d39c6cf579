"""The range of any number: a seasonal forecast, give or take its largest error of four weeks."""

import math

import numpy as np

from sketchd.api.baseline import WindowSpan
from sketchd.baselines.expectation import ROUNDING, WARM_UP, Expectation, Expected
from sketchd.baselines.forecaster import Forecaster, period_of

#: There is a record, and a limit, for each of these. The drift is the errors' moving average.
_RISE, _FALL, _DRIFT_UP, _DRIFT_DOWN = range(4)
_DRIFT_WEIGHT = 1 / 24
#: The least limits, in mean errors. Normal noise stays inside them.
_FLOORS = 6.0, 6.0, 1.0, 1.0
#: The first errors are left out, since a stream's first window is seldom whole.
_SKIPPED = 7
#: An incident at most doubles the limits, so that a repeat of it fires too. It ends after this
#: many usual windows; and after this many in all, so that a lasting change becomes normal.
_CALM, _LONGEST_INCIDENT = 12, 48


class SeasonalRange(Expectation):
    """A number is unusual if its error, or the drift of the errors, would set a record.

    Args:
        step: Milliseconds from one window to the next.
    """

    def __init__(self, step: int) -> None:
        self.forecaster, self.period = Forecaster(step), period_of(step)
        self.mean_error = self.drift = 0.0
        #: The largest of each of the last 28 periods, and of them all.
        self.peaks, self.records = np.zeros((28, 4)), [0.0] * 4
        #: What the present incident may raise the records to, and its first and last window.
        self.ceilings, self.incident = [0.0] * 4, [0, 0]

    @property
    def learned(self) -> int:
        return self.forecaster.count

    def observe(
        self, value: float | None, span: WindowSpan, sensitivity: float, *, learn: bool
    ) -> Expected | None:
        center, count = self.forecaster.forecast(span.local_start), self.learned
        limits = self._limits() if count >= WARM_UP else [math.inf] * 4
        expected = self._range(center, [limit / sensitivity for limit in limits])
        if value is not None and count >= _SKIPPED:
            error, usual = value - center, self._range(center, limits)
            # Clipped, or one spike would leave a drift for hours.
            clipped = min(max(error, -limits[_FALL]), limits[_RISE])
            self.drift += _DRIFT_WEIGHT * (clipped - self.drift)
            if learn and usual.low <= value <= usual.high:
                self._learn([abs(error), abs(error), abs(self.drift), abs(self.drift)])
            elif learn:
                self._learn_incident(error, limits)
        if value is not None and learn:
            self.forecaster.learn(value)
        return expected if count >= WARM_UP else None

    def _limits(self) -> list[float]:
        # A record among few errors is soon broken, so it has a margin that shrinks as they come.
        margin = 1 + 2 / math.sqrt(self.learned)
        pairs = zip(self.records, _FLOORS, strict=True)
        return [max(margin * record, floor * self.mean_error) for record, floor in pairs]

    def _range(self, center: float, limits: list[float]) -> Expected:
        """A drift narrows the range on its side, to the errors that keep it within its limit."""
        kept, least = (1 - _DRIFT_WEIGHT) * self.drift, ROUNDING * abs(center)
        up = min(limits[_RISE], (limits[_DRIFT_UP] - kept) / _DRIFT_WEIGHT)
        down = min(limits[_FALL], (limits[_DRIFT_DOWN] + kept) / _DRIFT_WEIGHT)
        return Expected(center, center - max(down, least), center + max(up, least))

    def _learn_incident(self, error: float, limits: list[float]) -> None:
        """Unlike a usual error, this one widens only its own side, and only up to a ceiling."""
        count, (first, last) = self.learned, self.incident
        if not first or count - last > _CALM or count - first > _LONGEST_INCIDENT:
            first, self.ceilings = count, [2 * limit for limit in limits]
            if limits[_RISE] + limits[_FALL] < 1e-6 * abs(error):  # The number had been constant.
                self.ceilings = [abs(error) / 2] * 4
        self.incident = [first, count]
        self._learn(list(map(min, [error, -error, self.drift, -self.drift], self.ceilings)))

    def _learn(self, sizes: list[float]) -> None:
        count = self.learned
        peaks = self.peaks[count // self.period % len(self.peaks)]
        if count % self.period == 0:
            peaks[:] = 0
            self.records = self.peaks.max(axis=0).tolist()
        np.maximum(peaks, sizes, out=peaks)
        self.records = list(map(max, self.records, sizes))
        weight = 1 / min(count - _SKIPPED + 1, 7 * self.period)
        self.mean_error += weight * (max(sizes[_RISE], sizes[_FALL]) - self.mean_error)
