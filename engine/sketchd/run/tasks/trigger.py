"""Decides when a sketch's windows are final, and publishes them."""

import logging
import time

from sketchd.event_time.clock import UNSET
from sketchd.log import Offsets, Partition
from sketchd.run.emit.estimator import Reporter
from sketchd.state.sketch_state import SketchState
from sketchd.state.timed import TimedState, WindowedState

log = logging.getLogger(__name__)

# A longer gap between looks at the broker is an outage, in which input is not known to be quiet.
_LONGEST_TICK = 3.0
_WINDOWS_AT_ONCE = 16
_OPEN_BYTES = 256 * 2**20


class Timekeeper:
    """Its methods run on the sketch's own thread.

    A window is published before the tally forgets it, so no snapshot can lose one. `bounded`
    means that nothing past `ends` will be read. Then a partition at its end is idle at once, and
    windows stay open for as long as memory allows, so that the input need not be sorted.
    """

    def __init__(
        self, reporter: Reporter, ends: Offsets, max_memory: int, *, bounded: bool
    ) -> None:
        self._reporter, self._ends, self._bounded = reporter, ends, bounded
        self._room = min(_OPEN_BYTES, max_memory // 4)
        self._ticked = time.monotonic()
        self._read: Offsets = {}
        #: A watermark that counts on idle partitions, and the first ends seen after it.
        self._proposed = UNSET
        self._proof: Offsets = {}

    def after_step(self, tally: SketchState) -> None:
        if not isinstance(tally, WindowedState):
            return
        partitions = {*self._own(tally), *tally.offsets}
        if not self._bounded:
            self._close(tally, tally.watermark(partitions))
        elif tally.memory() > self._room:
            self._close(tally, tally.watermark(partitions & _behind(tally, self._ends)))

    def tick(self, tally: SketchState, ends: Offsets, at: float) -> None:
        """Take in end offsets that the broker gave at this monotonic time."""
        elapsed, self._ticked, self._ends = at - self._ticked, at, ends
        own = self._own(tally)
        is_stuck = tally.offsets == self._read and bool(own & _behind(tally, ends))
        self._read = dict(tally.offsets)
        if isinstance(tally, TimedState):
            tally.wait(own, round(1000 * min(elapsed, _LONGEST_TICK)), is_stuck=is_stuck)
        if isinstance(tally, WindowedState):
            idle = {p for p in own if tally.quiet[p] >= tally.idle_after}
            # A partition may only seem idle, with its data unread: a backlog, or a burst that
            # reached another one first. Reading it up to an end seen since settles that.
            self._proof = self._proof or ends
            if not idle & _behind(tally, self._proof):
                proposed, self._proposed = self._proposed, tally.watermark(own - idle)
                self._proof = {}
                self._close(tally, min(proposed, self._proposed))

    def finish(self, tally: SketchState) -> None:
        if isinstance(tally, WindowedState):
            self._close(tally, tally.watermark(()))
            for warning in tally.warnings():  # The windows published earlier could not say it.
                log.warning("%s: %s", tally.spec.name, warning)

    def _own(self, tally: SketchState) -> set[Partition]:
        return {partition for partition in self._ends if partition.topic in tally.spec.topics}

    def _close(self, tally: WindowedState, watermark: int) -> None:
        last, published = watermark // tally.step, tally.closed
        if last <= published:
            return
        ends = tally.windows_with_data(last)
        # Windows that close together share a replay.
        at_once = _WINDOWS_AT_ONCE if tally.spec.passes > 1 else 1
        try:
            for first in range(0, len(ends), at_once):
                some = ends[first : first + at_once]
                self._reporter.report([c for end in some for c in tally.window(end, final=True)])
                published = some[-1]
            published = last
        finally:
            tally.close(published)


def _behind(tally: SketchState, ends: Offsets) -> set[Partition]:
    return {partition for partition, end in ends.items() if tally.offsets.get(partition, 0) < end}
