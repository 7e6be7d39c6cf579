"""The event-time clock: a watermark for each partition, which one outlying time cannot move."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sketchd.api.sketch import State
from sketchd.decode import Updates
from sketchd.log import Partition
from sketchd.native import Ints

UNSET = -1
_DAY = 86_400_000


@dataclass
class PartitionWatermark:
    """One partition's first and last time, and the latest that two messages in a row reached."""

    first: int
    last: int
    reached: int = UNSET


class EventClock:
    """Event time for one sketch, in epoch milliseconds.

    Args:
        horizon: How far a single time may be ahead of the watermarks and still count as `latest`.
    """

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self.partitions: dict[Partition, PartitionWatermark] = {}
        self.latest = UNSET
        #: Wall milliseconds for which the whole input has been read and nothing has come.
        self.silence = 0

    @property
    def reached(self) -> int:
        return max((mark.reached for mark in self.partitions.values()), default=UNSET)

    def now(self, idle_after: int) -> int:
        """The latest plausible time, which moves with the wall clock once the input is quiet."""
        if self.latest == UNSET:
            return UNSET
        return self.latest + (self.silence if self.silence >= idle_after else 0)

    def slowest(self, partitions: Iterable[Partition]) -> int:
        return min(
            self.partitions[p].reached if p in self.partitions else UNSET for p in partitions
        )

    def observe(self, partition: Partition, updates: Updates) -> None:
        assert updates.times is not None
        # Count each message once when advancing the watermark, however many updates it holds.
        is_new = np.ones(len(updates), np.bool_)
        is_new[1:] = (np.diff(updates.owners) != 0) | (np.diff(updates.times) != 0)
        self._observe(partition, updates.times[is_new])

    def merge(self, later: EventClock) -> None:
        """Advance by the clock of the data that comes next, such as a worker's."""
        for partition, mark in later.partitions.items():
            between = [] if mark.reached == UNSET else [mark.reached, mark.reached, mark.last]
            self._observe(partition, np.array([mark.first, *between]))
            self.partitions[partition].last = mark.last
        if later.latest <= self.reached + self._horizon:
            self.latest = max(self.latest, later.latest)

    def _observe(self, partition: Partition, times: Ints) -> None:
        before, wall = self.reached, int(time.time() * 1000)
        mark = self.partitions.setdefault(partition, PartitionWatermark(int(times[0]), UNSET))
        confirmed = np.minimum(times, np.append(mark.last, times[:-1]))
        if before != UNSET:  # A producer with a broken clock also sends two in a row.
            confirmed = confirmed[confirmed <= max(before, wall) + _DAY]
        mark.reached, mark.last = int(confirmed.max(initial=mark.reached)), int(times[-1])
        reached = self.reached
        if before == UNSET and reached != UNSET:
            self.latest = UNSET
        plausible = wall if reached == UNSET else reached + self.silence
        self.latest = int(times[times <= plausible + self._horizon].max(initial=self.latest))
        self.latest, self.silence = max(self.latest, reached), 0

    def serialize(self) -> State:
        rows = [
            [*p, mark.first, mark.last, mark.reached] for p, mark in sorted(self.partitions.items())
        ]
        return {"hands": rows, "latest": self.latest, "silence": self.silence}

    def restore(self, state: State) -> None:
        self.partitions = {
            Partition(*row[:2]): PartitionWatermark(*row[2:]) for row in state["hands"]
        }
        self.latest, self.silence = state["latest"], state["silence"]
