"""What each series does at this time of day and of week."""

import numpy as np

from sketchd.toolkit import Floats, Mask
from sketchd_plugins.anomaly.series import SeriesState, median, ratio

DAY = 86_400_000
WEEKS = 3
FLAT, DAILY, WEEKLY = range(3)
#: Losses are multiplied by these, so that a richer model must be clearly better.
_HANDICAPS = np.array([[1.0], [1.3], [1.4]])
#: Losses fade over this many days.
_LOSS_DAYS = 14
#: Bursts are frequent if this many slots of the last week had one.
_FREQUENT = 9


class Seasons(SeriesState):
    """Three weeks of history in slots of an hour, or of one window where that is longer.

    A slot is forecast by a median: of the last week, of this time of day over 7 days, or of this
    time of week over 3 weeks. Each series takes the model that has erred least. A median ignores
    an incident, so nothing need be kept out of the history.

    Args:
        width: The number of series.
        step: Milliseconds from one window to the next.
    """

    def __init__(self, width: int, step: int) -> None:
        self.per_day = min(max(DAY // step, 1), 24)
        self.windows_per_slot = DAY / self.per_day / step
        # Indexed by age in weeks, slot of the week and series. NaN where nothing was learned.
        self.means = np.full((WEEKS, 7 * self.per_day, width), np.nan)
        self.swings = np.full(self.means.shape, np.nan, np.float32)
        self.losses = np.zeros((3, width))
        self.model = np.full(width, FLAT)

        # The slot that is filling: the count and sum of its values, and the range of its errors.
        self.slot: int | None = None
        self.count, self.total = np.zeros(width), np.zeros(width)
        self.lowest, self.highest = np.full(width, np.nan), np.full(width, np.nan)

        # That slot's forecast.
        self.centre, self.slope = np.full(width, np.nan), np.zeros(width)
        #: A variance that is usual at this time, such as that of a nightly job.
        self.recurring = np.zeros(width)
        #: A variance for a series with frequent bursts, at whatever time they come.
        self.bursts = np.zeros(width)
        #: The share of a series' variance that applies at this time: less in its quiet hours.
        self.calm = np.ones(width)

    @property
    def is_strong(self) -> Mask:
        """Where a season explains much of what a flat forecast leaves."""
        return np.asarray(self.model.choose(self.losses) < 0.6 * self.losses[FLAT])

    def forecast(self, local_time: int) -> Floats:
        """Move on to this time, and forecast it. NaN for a series with too short a history."""
        slot, part = divmod(local_time * self.per_day, DAY)
        if slot != self.slot:
            if self.slot is not None and self.count.any():
                self._close(self.slot)
            self._open(slot)
        return np.asarray(self.centre + self.slope * (part / DAY - 0.5))

    def learn(self, values: Floats, errors: Floats, known: Mask) -> None:
        self.count += known
        np.add(self.total, values, out=self.total, where=known)
        np.fmin(self.lowest, errors, out=self.lowest)
        np.fmax(self.highest, errors, out=self.highest)

    def _forecasts(self, slot: int, flat: Floats) -> Floats:
        daily = median(self.means[0, slot % self.per_day :: self.per_day], flat)
        weekly = median(self.means[:, slot % (7 * self.per_day)], daily)
        return np.where(np.isnan(flat), np.nan, [flat, daily, weekly])

    def _flat(self) -> Floats:
        # With under three slots, one incident could move the median.
        week = self.means[0]
        return np.where(np.count_nonzero(week == week, axis=0) < 3, np.nan, median(week))

    def _close(self, slot: int) -> None:
        mean = np.where(self.count > 0, ratio(self.total, self.count), np.nan)
        self.losses *= 1 - 1 / (_LOSS_DAYS * self.per_day)
        self.losses += np.nan_to_num(np.abs(self._forecasts(slot, self._flat()) - mean))
        self.model = np.argmin(self.losses * _HANDICAPS, axis=0)
        # Noise spans about four standard deviations.
        swing = np.minimum((self.highest - self.lowest) / 4, np.finfo(np.float32).max)
        for history, newest in ((self.means, mean), (self.swings, swing)):
            weeks = history[:, slot % (7 * self.per_day)]
            weeks[1:], weeks[0] = weeks[:-1].copy(), newest
        self.count[:] = self.total[:] = 0
        self.lowest[:] = self.highest[:] = np.nan

    def _open(self, slot: int) -> None:
        self.slot, flat = slot, self._flat()
        before, self.centre, after = (
            self.model.choose(self._forecasts(near, flat)) for near in (slot - 1, slot, slot + 1)
        )
        # The gentler of the two slopes follows a smooth season, and leaves a step sharp.
        self.slope = median(np.array([self.centre - before, after - self.centre]), 0 * flat)

        # A swing recurs if it came on all days but one, or in most weeks; and twice at least.
        days = self.swings[0, slot % self.per_day :: self.per_day].astype(np.float64)
        is_repeated = np.count_nonzero(days == days, axis=0) > 1
        least, next_least = np.sort(days, axis=0)[:2]
        daily = np.where(is_repeated, np.where(np.isnan(days).any(0), least, next_least), 0)
        weekly = median(np.nan_to_num(self.swings[:, slot % (7 * self.per_day)]))
        self.recurring = np.maximum(daily, weekly) ** 2

        swings = np.sort(np.nan_to_num(self.swings[0]), axis=0)
        self.bursts = swings[-min(_FREQUENT, len(swings))].astype(np.float64) ** 2

        # A slot of few windows says little about its noise, so it leans on the whole week's.
        typical = np.nan_to_num(median(self.swings[0])).astype(np.float64) ** 2
        prior = max(0.1, 4 / self.windows_per_slot)
        share = (ratio(median(days) ** 2, typical) + prior) / (1 + prior)
        self.calm = np.where(is_repeated & (typical > 0), np.minimum(share, 1), 1.0)
