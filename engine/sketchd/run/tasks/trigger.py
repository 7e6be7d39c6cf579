"""Decides when a sketch's windows are final, and hands them to its emitter."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Event

from sketchd.baselines.fold import Baselines
from sketchd.errors import Stopped
from sketchd.event_time.watermark import UNSET
from sketchd.log import Offsets, Partition
from sketchd.state.frozen import FinalWindows, FrozenSketch
from sketchd.state.sketch_state import SketchState
from sketchd.state.timed import TimedState
from sketchd.state.windowed import WindowedState

log = logging.getLogger(__name__)

# A longer gap between ticks is a broker outage, during which the input is not known to be idle.
_LONGEST_TICK = 3.0
#: The most windows, and about the most bytes, in one hand-off to the emitter.
_HAND_OFF_WINDOWS, _HAND_OFF_BYTES = 512, 32 * 2**20
#: Final windows that share one replay.
_WINDOWS_PER_REPLAY = 16
#: Hand-offs that the emitter may be behind, before the task waits for it.
_MAX_UNPUBLISHED = 2
_OPEN_BYTES = 256 * 2**20


class WindowTrigger:
    """Its methods run on the task's thread. The emitter's thread makes the estimates.

    Args:
        emit: Queues final windows. Once the sinks have them, its future gives the baselines
            that have folded them.
        ends: The input's end offsets at start.
        max_memory: The sketch's limit on bytes of state.
        stop: Ends every wait.
        bounded: Nothing past `ends` will be read. A partition at its end is then idle at once,
            and windows stay open while memory allows, so that the input need not be sorted.
    """

    def __init__(
        self,
        emit: Callable[[FinalWindows], Future[Baselines | None]],
        ends: Offsets,
        max_memory: int,
        stop: Event,
        *,
        bounded: bool,
    ) -> None:
        self._emit, self._ends, self._stop, self._bounded = emit, ends, stop, bounded
        self._max_memory = max_memory
        #: The last window of each hand-off to the emitter whose panes are still kept.
        self._unpublished: deque[tuple[int, Future[Baselines | None]]] = deque()
        self._ticked_at = time.monotonic()
        self._offsets_at_tick: Offsets = {}
        #: A watermark that leaves out idle partitions, and the first end offsets seen after it.
        self._proposed = UNSET
        self._ends_after_proposal: Offsets = {}

    def on_data(self, state: SketchState) -> None:
        if isinstance(state, WindowedState):
            self._advance(state)
        if isinstance(state, TimedState) and state.memory() > self._max_memory:
            self.purge_published(state, max_unpublished=0)
            state.drop_ahead(self._max_memory)

    def on_tick(self, state: SketchState, ends: Offsets, at: float) -> None:
        """Take in end offsets that the broker gave at this monotonic time."""
        elapsed, self._ticked_at, self._ends = at - self._ticked_at, at, ends
        partitions, has_moved = self._partitions(state), state.offsets != self._offsets_at_tick
        is_stuck = not has_moved and bool(partitions & _with_backlog(state, ends))
        self._offsets_at_tick = dict(state.offsets)
        if isinstance(state, TimedState):
            elapsed_ms = round(1000 * min(elapsed, _LONGEST_TICK))
            state.pass_time(partitions, elapsed_ms, is_stuck=is_stuck)
        if isinstance(state, WindowedState):
            idle = {p for p in partitions if state.quiet[p] >= state.idle_after}
            # A partition may only seem idle, with its data not yet fetched. So a watermark that
            # leaves it out is first proposed, and holds once the partition has been read up to
            # an end offset that was seen after the proposal.
            self._ends_after_proposal = self._ends_after_proposal or ends
            if not idle & _with_backlog(state, self._ends_after_proposal):
                watermark = state.watermark(partitions - idle, _with_backlog(state, ends))
                proposed, self._proposed = self._proposed, watermark
                self._ends_after_proposal = {}
                self._fire(state, min(proposed, self._proposed))

    def on_end_of_input(self, state: SketchState) -> None:
        if isinstance(state, WindowedState):
            self._fire(state, state.watermark(()))
            self.purge_published(state, max_unpublished=0)
            for warning in state.warnings():  # Windows that were published earlier lack these.
                log.warning("%s: %s", state.spec.name, warning)

    def purge_published(self, state: SketchState, max_unpublished: int | None = None) -> None:
        """Drop published windows' panes. With a limit, wait until the emitter is within it."""
        while self._unpublished and isinstance(state, WindowedState):
            end, future = self._unpublished[0]
            if future.done():
                state.purge(end, future.result())
                self._unpublished.popleft()
            elif max_unpublished is None or len(self._unpublished) <= max_unpublished:
                return
            elif wait([future], 0.1).not_done and self._stop.is_set():
                raise Stopped

    def _advance(self, state: WindowedState) -> None:
        if self._unpublished and self._unpublished[-1][0] > state.closed:
            self._unpublished.clear()  # These windows are open again, and keep their panes.
        self.purge_published(state)
        partitions = {*self._partitions(state), *state.offsets}
        unread = _with_backlog(state, self._ends)
        if self._bounded:
            if state.memory() - state.baseline_memory.total() > min(
                _OPEN_BYTES, self._max_memory // 4
            ):
                self._fire(state, state.watermark(partitions & unread))
            return
        self._fire(state, state.watermark(partitions, unread))
        if unread and state.memory() > self._max_memory // 2:
            self.purge_published(state, max_unpublished=0)
            if state.memory() > self._max_memory // 2:  # No room to wait for the unread data.
                self._fire(state, state.watermark(partitions))

    def _fire(self, state: WindowedState, watermark: int) -> None:
        """Make final every window that ends at or before the watermark."""
        if (last := state.steps.index(watermark)) <= state.closed:
            return
        windows: list[FrozenSketch] = []
        filled = 0.0
        for end in state.windows_with_data(last):
            if filled >= 1:
                self._hand_off(state, end - 1, windows)
                windows, filled = [], 0.0
            windows += (frozen := state.freeze_window(end, final=True))
            filled += _share_of_hand_off(frozen)
        if windows or state.baselines:
            self._hand_off(state, last, windows)
            return
        # These windows are empty and not published, so they are done when the last with data is.
        state.closed = last
        if self._unpublished:
            self._unpublished[-1] = last, self._unpublished[-1][1]
        else:
            state.purge(last)

    def _hand_off(self, state: WindowedState, last: int, windows: list[FrozenSketch]) -> None:
        self._unpublished.append((last, self._emit(state.close(last, windows))))
        self.purge_published(state, _MAX_UNPUBLISHED)

    def _partitions(self, state: SketchState) -> set[Partition]:
        return {partition for partition in self._ends if partition.topic in state.spec.topics}


def _share_of_hand_off(window: list[FrozenSketch]) -> float:
    """In a backlog, many windows share one replay, one copy of the baselines and one flush."""
    if any(frozen.spec.passes > 1 for frozen in window):
        return 1 / _WINDOWS_PER_REPLAY
    size = sum(frozen.pane.sketch.memory() for frozen in window)
    return max(len(window) / _HAND_OFF_WINDOWS, size / _HAND_OFF_BYTES)


def _with_backlog(state: SketchState, ends: Offsets) -> set[Partition]:
    return {partition for partition, end in ends.items() if state.offsets.get(partition, 0) < end}
