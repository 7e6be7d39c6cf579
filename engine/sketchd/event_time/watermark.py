"""One partition's progress in event time."""

from __future__ import annotations

from typing import Any

import numpy as np

from sketchd.event_time import disorder
from sketchd.native import Ints

UNSET = -1
#: Milliseconds by which a time may be ahead of the wall clock and still be on time.
CLOCK_SKEW = 1000


class PartitionWatermark:
    """The latest time that two messages in a row have reached, leaving out fast clocks.

    It is worked out from the recent times, so it comes back down when later ones contradict it.

    Args:
        first: The partition's first time.
        tolerance: Milliseconds of disorder that are ordinary.
        horizon: A jump is confirmed once the times after it span this many milliseconds.
    """

    def __init__(self, first: int, tolerance: int, horizon: int) -> None:
        self.first, self._tolerance, self._horizon = first, tolerance, horizon
        #: The last messages' times, and the watermark of all those before them.
        self.recent: Ints = np.empty(0, np.int64)
        self.floor = UNSET
        #: The times, at the last review, that were not ahead.
        self.trusted = self.recent
        self.reached = UNSET
        #: Whether the last review found an excursion.
        self.has_excursion = False
        #: The watermark before a jump that is not yet confirmed, and the jump's wall-clock age.
        self.before_jump: int | None = None
        self.jump_age = 0
        #: The furthest that a fast clock has been seen to be ahead.
        self.lead = 0
        #: The last time that was not ahead of the wall clock; how many have come since, and the
        #: longest step among them.
        self.last_on_time, self.run_ahead, self.longest_step = UNSET, 0, 0

    @property
    def lower_quartile(self) -> int:
        """A watermark that no burst can raise unless it is most of the recent messages."""
        times = self.trusted[-disorder.LONGEST :]
        if not len(times):
            return self.reached
        return min(self.reached, int(np.partition(times, len(times) // 4)[len(times) // 4]))

    @property
    def has_run_ahead(self) -> bool:
        """Whether it is ahead of the wall clock as a simulation is: from the start, or by steps."""
        if not self.run_ahead or self.last_on_time == UNSET:
            return bool(self.run_ahead)
        is_gradual = 3 * self.longest_step <= self.recent[-1] - self.last_on_time
        return bool(is_gradual and not disorder.leads(self.recent, self._tolerance).any())

    def append(self, times: Ints, wall: int) -> None:
        """Take in the next messages' times. `review` must follow."""
        self.recent, run = np.concatenate([self.recent, times]), len(times)
        if len(on_time := np.flatnonzero(times <= wall + CLOCK_SKEW)):
            self.last_on_time, self.run_ahead, self.longest_step = int(times[on_time[-1]]), 0, 0
            run -= int(on_time[-1]) + 1
        if run:
            self.run_ahead += run
            self.longest_step = int(np.diff(self.recent[-run - 1 :]).max(initial=self.longest_step))

    def review(self, limit: int) -> None:
        """Work out the watermark, leaving out excursions and times above `limit`."""
        if self.floor > limit:
            self.floor = UNSET
        times, kept = self.recent, self.recent <= limit
        if not kept.all():
            times = times[kept]
        leads = disorder.leads(times, self._tolerance) if len(times) else times
        self.has_excursion = bool(leads.any())
        if self.has_excursion:
            self.lead = max(self.lead, int(leads.max()))
            kept[kept], times = leads == 0, times[leads == 0]
        pairs = np.minimum(times[:-1], times[1:])
        self.trusted, self.reached = times, int(pairs.max(initial=self.floor))
        if (excess := len(self.recent) - disorder.LONGEST) > 0:
            self.floor = int(pairs[: np.count_nonzero(kept[:excess])].max(initial=self.floor))
            # Starting inside an excursion would hide its jump.
            self.recent = self.recent[excess + int(np.argmax(kept[excess:])) :].copy()
        self._find_jump(times[-disorder.LONGEST :])

    def serialize(self) -> list[Any]:
        counters = [self.floor, self.lead, self.last_on_time, self.run_ahead, self.longest_step]
        return [*counters, self.recent.tolist()]

    def restore(self, saved: list[Any]) -> None:
        """`review` must follow."""
        self.floor, self.lead, self.last_on_time, self.run_ahead, self.longest_step = saved[:5]
        self.recent = np.array(saved[5], np.int64)

    def _find_jump(self, times: Ints) -> None:
        """Its first excursion cannot be known for one until it ends, so any jump is in doubt."""
        highest = np.maximum.accumulate(np.append(self.floor, times))
        # Only the steps into the last `horizon` matter: earlier ones are confirmed.
        start = max(int(np.searchsorted(highest, highest[-1] - self._horizon)) - 1, 0)
        jumps = np.flatnonzero(np.diff(highest[start:]) > self._tolerance)
        before = None
        if len(jumps):
            at = start + int(jumps[np.argmax(np.diff(highest[start:])[jumps])])
            if highest[at + 1] - highest[at] >= disorder.least_jump(times[:at], self._tolerance):
                before = min(int(highest[at]), self.reached)
        if before is None or self.before_jump is None or before > self.before_jump + self._horizon:
            self.jump_age = 0
        self.before_jump = before
