"""Event time: how far each partition has come, by a measure that one wild time cannot move."""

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
    """One partition's times. `reached` is the latest that two updates in a row vouch for."""

    first: int
    last: int
    reached: int = UNSET


class EventClock:
    """`horizon` is how far ahead of the rest a lone time may be, and still be believed."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self.hands: dict[Partition, PartitionWatermark] = {}
        self.latest = UNSET
        #: Wall milliseconds for which the whole input has been read and nothing has come.
        self.silence = 0

    @property
    def reached(self) -> int:
        return max((hand.reached for hand in self.hands.values()), default=UNSET)

    def now(self, idle_after: int) -> int:
        """The latest believable time, which moves with the wall clock once the input is quiet."""
        if self.latest == UNSET:
            return UNSET
        return self.latest + (self.silence if self.silence >= idle_after else 0)

    def slowest(self, partitions: Iterable[Partition]) -> int:
        return min(self.hands[p].reached if p in self.hands else UNSET for p in partitions)

    def observe(self, partition: Partition, updates: Updates) -> None:
        assert updates.times is not None
        # A message's updates that share a time are one witness, not many.
        is_new = np.ones(len(updates), np.bool_)
        is_new[1:] = (np.diff(updates.owners) != 0) | (np.diff(updates.times) != 0)
        self._observe(partition, updates.times[is_new])

    def follow(self, later: EventClock) -> None:
        """Take in the clock of data that comes next."""
        for partition, hand in later.hands.items():
            between = [] if hand.reached == UNSET else [hand.reached, hand.reached, hand.last]
            self._observe(partition, np.array([hand.first, *between]))
            self.hands[partition].last = hand.last
        if later.latest <= self.reached + self._horizon:
            self.latest = max(self.latest, later.latest)

    def _observe(self, partition: Partition, times: Ints) -> None:
        before, wall = self.reached, int(time.time() * 1000)
        hand = self.hands.setdefault(partition, PartitionWatermark(int(times[0]), UNSET))
        vouched = np.minimum(times, np.append(hand.last, times[:-1]))
        if before != UNSET:  # A producer with a broken clock vouches for itself.
            vouched = vouched[vouched <= max(before, wall) + _DAY]
        hand.reached, hand.last = int(vouched.max(initial=hand.reached)), int(times[-1])
        reached = self.reached
        if before == UNSET and reached != UNSET:
            self.latest = UNSET
        believable = wall if reached == UNSET else reached + self.silence
        self.latest = int(times[times <= believable + self._horizon].max(initial=self.latest))
        self.latest, self.silence = max(self.latest, reached), 0

    def state(self) -> State:
        hands = [
            [*p, hand.first, hand.last, hand.reached] for p, hand in sorted(self.hands.items())
        ]
        return {"hands": hands, "latest": self.latest, "silence": self.silence}

    def restore(self, state: State) -> None:
        self.hands = {Partition(*row[:2]): PartitionWatermark(*row[2:]) for row in state["hands"]}
        self.latest, self.silence = state["latest"], state["silence"]
