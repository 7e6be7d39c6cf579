"""The event-time clock: a watermark for each partition, which a fast producer cannot move."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable

import numpy as np

from sketchd.api.sketch import State
from sketchd.decode import Updates
from sketchd.event_time.watermark import CLOCK_SKEW, UNSET, PartitionWatermark
from sketchd.log import Partition
from sketchd.native import Ints

_MINUTE, _DAY, _NO_LIMIT = 60_000, 86_400_000, 2**62
#: Wall milliseconds for which a jump waits for later messages to contradict it.
_JUMP_WAIT = 5000
#: A watermark this close to the wall clock has no backlog behind it to speak of.
_CURRENT = 10_000
#: The fewest messages that make a stream, as opposed to a burst.
_A_STREAM = 16


def wall_clock() -> int:
    return int(time.time() * 1000)


def is_future(time_ms: int) -> bool:
    return time_ms > wall_clock() + CLOCK_SKEW


class EventClock:
    """Event time for one sketch, in epoch milliseconds.

    Times ahead of the wall clock move nothing, unless the whole stream is ahead.

    Args:
        tolerance: How far out of order times may be without standing out.
        horizon: How far a single time may be ahead of the watermarks and still count as `latest`.
        patience: Wall milliseconds with nothing on time, after which times ahead are the stream.
    """

    def __init__(self, tolerance: int, horizon: int, patience: int) -> None:
        self._tolerance, self._horizon, self._patience = tolerance, horizon, patience
        self.partitions: dict[Partition, PartitionWatermark] = {}
        self.latest = UNSET
        #: Wall milliseconds for which the whole input has been read and nothing on time has come.
        self.silence = 0
        #: Whether the whole stream is ahead, as in a simulation or where our own clock is slow.
        self.is_ahead = False

    @property
    def reached(self) -> int:
        return max((mark.reached for mark in self.partitions.values()), default=UNSET)

    @property
    def confirmed(self) -> int:
        """Like `reached`, but short of any jump that later messages may yet contradict."""
        marks = self.partitions.values()
        times = (mark.reached if mark.before_jump is None else mark.before_jump for mark in marks)
        return min(max(times, default=UNSET), self.latest)

    def now(self, idle_after: int) -> int:
        """The latest plausible time, which moves with the wall clock once the input is quiet."""
        if self.latest == UNSET or self.silence < idle_after:
            return self.latest
        moved = self.latest + self.silence
        return moved if self.is_ahead else min(moved, max(self.latest, wall_clock()))

    def slowest(self, partitions: Iterable[Partition], unread: Collection[Partition]) -> int:
        """The lowest of their watermarks. Unread data may contradict a partition's last times."""
        wall = wall_clock()

        def watermark(partition: Partition) -> int:
            if (mark := self.partitions.get(partition)) is None:
                return UNSET
            reached = mark.reached
            if mark.before_jump is not None and mark.jump_age < _JUMP_WAIT:
                reached = mark.before_jump
            has_backlog = partition in unread and abs(wall - reached) > _CURRENT
            return min(reached, mark.lower_quartile) if has_backlog else reached

        return min(map(watermark, partitions))

    def observe(self, partition: Partition, updates: Updates) -> bool:
        """Take in a partition's next updates. Returns whether any of them can move the clock."""
        assert updates.times is not None
        # Count each message once when advancing the watermark, however many updates it holds.
        is_new = np.ones(len(updates.owners), np.bool_)
        is_new[1:] = (np.diff(updates.owners) != 0) | (np.diff(updates.times) != 0)
        return self._observe(partition, updates.times[is_new])

    def merge(self, later: EventClock) -> list[Partition]:
        """Take in a worker's or another site's clock. Returns the partitions that can move it."""
        moving = []
        for partition, mark in later.partitions.items():
            earlier = np.full(0 if mark.floor == UNSET else 2, mark.floor)
            if self._observe(partition, np.append(earlier, mark.recent)):
                moving.append(partition)
            self.partitions[partition].lead = max(self.partitions[partition].lead, mark.lead)
        is_plausible = later.latest <= min(self.reached + self._horizon, self._limit(self.reached))
        if is_plausible and not any(mark.lead for mark in self.partitions.values()):
            self.latest = max(self.latest, later.latest)
        return moving

    def pass_time(self, elapsed: int, *, is_silent: bool) -> None:
        self.silence += elapsed * is_silent
        for mark in self.partitions.values():
            mark.jump_age += elapsed

    def warnings(self) -> list[str]:
        leads = {p: mark.lead for p, mark in self.partitions.items() if mark.lead > self._tolerance}
        if not leads:
            return []
        worst = max(sorted(leads), key=leads.__getitem__)
        others = f" (and {len(leads) - 1} more)" if len(leads) > 1 else ""
        return [
            f"partition {worst.number} of {worst.topic}{others} has had times up to "
            f"{_in_words(leads[worst])} ahead of the wall clock or of the messages around them. "
            "They wait until the stream gets there; correct that producer's clock"
        ]

    def serialize(self) -> State:
        marks = sorted(self.partitions.items())
        return {
            "hands": [[*p, mark.first, int(mark.recent[-1]), mark.reached] for p, mark in marks],
            "recent": [mark.serialize() for _, mark in marks],
            "latest": self.latest,
            "silence": self.silence,
        }

    def restore(self, state: State) -> None:
        self.latest, self.silence = state["latest"], state["silence"]
        reached = max((row[4] for row in state["hands"]), default=UNSET)
        self.is_ahead = is_future(reached)
        for at, (topic, number, first, last, floor) in enumerate(state["hands"]):
            mark = self._mark(Partition(topic, number), first)
            if "recent" in state:
                mark.restore(state["recent"][at])
            else:
                mark.floor, mark.last_on_time = floor, UNSET if is_future(floor) else floor
                mark.append(np.array([last]), wall_clock())
            mark.review(self._limit(reached))

    def _mark(self, partition: Partition, first: int) -> PartitionWatermark:
        if partition not in self.partitions:
            self.partitions[partition] = PartitionWatermark(first, self._tolerance, self._horizon)
        return self.partitions[partition]

    def _limit(self, reached: int) -> int:
        """The latest time that may move a watermark."""
        if not self.is_ahead:
            return wall_clock() + CLOCK_SKEW
        return _NO_LIMIT if reached == UNSET else max(reached, wall_clock()) + _DAY

    def _observe(self, partition: Partition, times: Ints) -> bool:
        before, wall, was_ahead = self.reached, wall_clock(), self.is_ahead
        mark = self._mark(partition, int(times[0]))
        if was_ahead and _has_data_on_time(np.append(mark.recent[-1:], times), wall):
            self.is_ahead = False
        mark.append(times, wall)
        if mark.run_ahead and not self.is_ahead:
            self._decide_if_ahead()

        has_turned = self.is_ahead != was_ahead
        limit = self._limit(UNSET if has_turned else before)
        for each in self.partitions.values() if has_turned else [mark]:
            if not self.is_ahead and (furthest := max(each.floor, each.recent.max())) > limit:
                each.lead = max(each.lead, int(furthest) - wall)
            each.review(limit)
        can_move = bool(times.min() <= limit)
        if has_turned or self.latest > limit or (can_move and mark.has_excursion):
            self._find_latest(self.partitions.values(), UNSET, wall)
        elif can_move:
            is_first = before == UNSET and self.reached != UNSET
            self._find_latest([mark], UNSET if is_first else self.latest, wall)
        if can_move:
            self.silence = 0
        return can_move

    def _decide_if_ahead(self) -> None:
        marks = self.partitions.values()
        if all(mark.run_ahead for mark in marks) and all(mark.has_run_ahead for mark in marks):
            self.is_ahead = True
            for mark in marks:  # No clock was wrong after all.
                mark.lead = 0
        elif self.silence >= self._patience:
            self.is_ahead = sum(mark.run_ahead for mark in marks) >= _A_STREAM

    def _find_latest(self, marks: Iterable[PartitionWatermark], least: int, wall: int) -> None:
        reached = self.reached
        most = (wall if reached == UNSET else reached + self.silence) + self._horizon
        found = [int(mark.trusted[mark.trusted <= most].max(initial=UNSET)) for mark in marks]
        self.latest = max(least, reached, *found)


def _has_data_on_time(times: Ints, wall: int) -> bool:
    """One stray old time does not show that a stream is no longer ahead."""
    on_time = times[times <= wall + CLOCK_SKEW]
    return len(on_time) > 1 or bool((on_time > wall - _MINUTE).any())


def _in_words(milliseconds: int) -> str:
    units = {"years": 365 * _DAY, "days": _DAY, "hours": 60 * _MINUTE, "minutes": _MINUTE}
    name = next((name for name, size in units.items() if milliseconds >= 1.5 * size), "seconds")
    return f"{round(milliseconds / units.get(name, 1000), 1):g} {name}"
