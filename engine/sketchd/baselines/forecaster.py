"""Three plain forecasts of one number, of which the one that has lately erred least is used."""

import math
from statistics import median

import numpy as np

from sketchd.baselines.expectation import PlainState
from sketchd.native import Floats

DAY = 86_400_000
#: Shorter windows share a slot of the day, which holds their mean.
_SHORTEST_SLOT = 60_000
#: The recent windows are a day's, within these bounds.
_FEWEST_RECENT, _MOST_RECENT = 7, 288


def period_of(step: int) -> int:
    """The windows in a day, or enough of them to take a mean."""
    return max(math.ceil(DAY / step), 12)


class Forecaster(PlainState):
    """The median of the recent windows, of this time of day over a week, or of this time of week
    over four weeks. Times are local, in milliseconds.

    Args:
        step: Milliseconds from one window to the next.
    """

    def __init__(self, step: int) -> None:
        self.slot_length, self.period, self.count = max(step, _SHORTEST_SLOT), period_of(step), 0
        slots = math.ceil(DAY / self.slot_length)
        #: Rings of the recent numbers; and for each slot, of 7 days and of each weekday's last 4.
        self.recent = np.zeros(min(max(DAY // step, _FEWEST_RECENT), _MOST_RECENT))
        self.days, self.weeks = np.full((slots, 7), np.nan), np.full((slots, 7, 4), np.nan)
        #: The slot that is filling, as its day and its place in the day; its sum and its count.
        self.slot, self.slot_sum, self.slot_count = [0, 0], 0.0, 0
        #: Each forecast's last value, and its mean error. Both are NaN until it has data.
        self.forecasts, self.errors = [math.nan] * 3, [math.nan] * 3

    def forecast(self, time: int) -> float:
        """For the window that starts then, which `learn` may take next. NaN for the first."""
        day, place = slot = [time // DAY, time % DAY // self.slot_length]
        if slot != self.slot:
            self._close_slot()
            self.slot = slot
        recent = np.sort(self.recent[: self.count])
        middle = recent[(len(recent) - 1) // 2 : len(recent) // 2 + 1]
        self.forecasts = list(map(_median, (middle, self.days[place], self.weeks[place, day % 7])))
        proven = [
            (error, forecast)
            for error, forecast in zip(self.errors, self.forecasts, strict=True)
            if not math.isnan(error + forecast)
        ]
        return min(proven, key=lambda pair: pair[0])[1] if proven else self.forecasts[0]

    def learn(self, value: float) -> None:
        weight = 1 / min(max(self.count, 1), self.period)
        for i, forecast in enumerate(self.forecasts):
            if not math.isnan(error := abs(value - forecast)):
                # A season starts level with the recent median, and must earn its place.
                before = next(e for e in (self.errors[i], self.errors[0], error) if e >= 0)
                self.errors[i] = before + weight * (error - before)
        self.recent[self.count % len(self.recent)] = value
        self.slot_sum += value
        self.slot_count += 1
        self.count += 1

    def _close_slot(self) -> None:
        if self.slot_count:
            (day, place), mean = self.slot, self.slot_sum / self.slot_count
            self.days[place, day % 7] = self.weeks[place, day % 7, day // 7 % 4] = mean
            self.slot_sum, self.slot_count = 0.0, 0


def _median(values: Floats) -> float:
    known: list[float] = [value for value in values.tolist() if not math.isnan(value)]
    return median(known) if known else math.nan
