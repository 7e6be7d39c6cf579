"""Decides when a sketch's windows are final, and publishes them."""

import time

from sketchd.log import Offsets, Partition
from sketchd.run.reporter import Reporter
from sketchd.state.clock import UNSET
from sketchd.state.tally import Tally
from sketchd.state.timed import Timed, Windowed

# A longer gap between looks at the broker is an outage, in which input is not known to be quiet.
_LONGEST_TICK = 3.0
_WINDOWS_AT_ONCE = 16


class Timekeeper:
    """Its methods run on the sketch's own thread.

    A window is published before the tally forgets it, so no snapshot can lose one. `bounded`
    means that nothing past `ends` will be read, so a partition at its end is idle at once.
    """

    def __init__(self, reporter: Reporter, ends: Offsets, *, bounded: bool) -> None:
        self._reporter, self._ends, self._bounded = reporter, ends, bounded
        self._ticked = time.monotonic()
        self._proposed = UNSET

    def after_step(self, tally: Tally) -> None:
        if isinstance(tally, Windowed):
            partitions = {*self._own(tally), *tally.offsets}
            done = {p for p in partitions if tally.offsets.get(p, 0) >= self._ends.get(p, 0)}
            self._close(
                tally, tally.watermark(list(partitions - done if self._bounded else partitions))
            )

    def tick(self, tally: Tally, ends: Offsets, at: float) -> None:
        """Take in end offsets that the broker gave at this monotonic time."""
        elapsed, self._ticked, self._ends = at - self._ticked, at, ends
        if isinstance(tally, Timed):
            own = {partition: ends[partition] for partition in self._own(tally)}
            tally.wait(own, round(1000 * min(elapsed, _LONGEST_TICK)))
        if isinstance(tally, Windowed):
            busy = [p for p in self._own(tally) if tally.quiet.get(p, 0) < tally.idle_after]
            # A burst reaches one partition before another, so idleness must hold twice running.
            proposed, self._proposed = self._proposed, tally.watermark(busy)
            self._close(tally, min(proposed, self._proposed))

    def finish(self, tally: Tally) -> None:
        if isinstance(tally, Windowed):
            self._close(tally, tally.watermark([]))

    def _own(self, tally: Tally) -> list[Partition]:
        return [partition for partition in self._ends if partition.topic in tally.spec.topics]

    def _close(self, tally: Windowed, watermark: int) -> None:
        last = watermark // tally.step
        while last > tally.closed:
            end, cuts = tally.closed, []
            # Windows that close together share a replay.
            for _ in range(_WINDOWS_AT_ONCE if tally.spec.passes > 1 else 1):
                following = tally.next_window(end)
                if following is None or following > last:
                    end = last
                    break
                end = following
                cuts += tally.window(end, final=True)
            self._reporter.report(cuts)
            tally.close(end)
