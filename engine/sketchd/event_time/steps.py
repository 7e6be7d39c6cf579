"""Cuts event time into the numbered steps that panes hold: evenly, or by a zone's local time."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.config.windows import Window
from sketchd.native import Ints

_EPOCH, _MILLISECOND, _HOUR = datetime(1970, 1, 1), timedelta(milliseconds=1), 3_600_000
#: Local steps are counted from the Monday before 1970, so that weeks start on Mondays.
_MONDAY = -72 * _HOUR


class Steps:
    """Step i holds the times from `start(i)` up to `start(i + 1)`, in epoch milliseconds.

    Args:
        length: Each step's length.
    """

    def __init__(self, length: int) -> None:
        self.length = length

    def start(self, index: int) -> int:
        return index * self.length

    def index(self, time: int) -> int:
        return time // self.length

    def indices(self, times: Ints) -> Ints:
        return times // self.length


class LocalSteps(Steps):
    """Steps that start at round local times, so that a day may last 23 or 25 hours.

    Steps of up to an hour keep their length, and so the hour that is repeated has its own.
    """

    def __init__(self, length: int, zone: str) -> None:
        super().__init__(length)
        self._zone = zone

    def start(self, index: int) -> int:
        return _local_start(index, self.length, self._zone)

    def index(self, time: int) -> int:
        # Going by `start` alone keeps a pane and its span in agreement, whatever the zone does.
        index = time // self.length
        while self.start(index) > time:
            index -= 1
        while self.start(index + 1) <= time:
            index += 1
        return index

    def indices(self, times: Ints) -> Ints:
        first = self.index(int(times.min()))
        if times.max() < self.start(first + 1):
            return np.full(len(times), first)
        # Only the steps near some time are listed, since one wild time may be centuries away.
        near: set[int] = set()
        for even in (np.unique(times // self.length) * self.length).tolist():
            near.update(range(self.index(even), self.index(even + self.length) + 1))
        listed = sorted(near)
        starts = [self.start(index) for index in listed]
        return np.array(listed)[np.searchsorted(starts, times, "right") - 1]


def steps_of(window: Window) -> Steps:
    if window.time_zone:
        return LocalSteps(window.step_ms, window.time_zone)
    return Steps(window.step_ms)


def utc_offset(time: int, zone: str | None) -> int:
    """The milliseconds by which the zone is ahead of UTC at this time."""
    if zone is None:
        return 0
    return _offset((_EPOCH + time * _MILLISECOND).replace(tzinfo=UTC).astimezone(ZoneInfo(zone)))


@lru_cache(maxsize=4096)
def _local_start(index: int, length: int, zone: str) -> int:
    if length <= _HOUR:
        return index * length - utc_offset(index * length, zone) % length
    local = index * length + _MONDAY
    return local - _offset((_EPOCH + local * _MILLISECOND).replace(tzinfo=ZoneInfo(zone)))


def _offset(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // _MILLISECOND
