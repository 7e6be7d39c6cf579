"""What windows and decay share: panes indexed by event time, and a clock."""

from collections.abc import Iterable
from typing import Self

from sketchd.api.sketch import State
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.event_time.clock import EventClock, is_future
from sketchd.event_time.steps import Steps
from sketchd.log import Offsets, Partition
from sketchd.native import Ints
from sketchd.state.sketch_state import SketchState


class TimedState(SketchState):
    """Pane i holds the times of step i."""

    steps: Steps
    #: Wall milliseconds without data after which a partition is idle.
    idle_after: int
    clock: EventClock

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        #: For each partition, wall milliseconds for which it has had nothing for this sketch.
        self.quiet: dict[Partition, int] = {}
        #: Updates dated ahead that were dropped for want of memory.
        self._dropped = 0

    def add(self, decoded: DecodedRange) -> None:
        # Observe one view only, so that each message counts once when advancing the watermark.
        updates = next(filter(None, map(decoded.updates.get, self.spec.views)), None)
        if updates is not None:
            can_move = self.clock.observe(decoded.partition, updates)
            self._on_observed([decoded.partition] if can_move else [])
        super().add(decoded)

    def merge(self, other: Self) -> None:
        self._on_observed(self.clock.merge(other.clock))
        self._dropped += other._dropped
        super().merge(other)

    def pass_time(self, partitions: Iterable[Partition], elapsed: int, *, is_stuck: bool) -> None:
        """Count wall milliseconds. With `is_stuck`, input waits unread, so it is not silent."""
        self.quiet = {p: self.quiet.get(p, -elapsed) + elapsed for p in partitions}
        self.clock.pass_time(elapsed, is_silent=all(self.quiet.values()) and not is_stuck)

    def drop_ahead(self, max_memory: int) -> None:
        """Drop the panes furthest ahead until the rest fit, or a fast clock would fill memory."""
        now = self.clock.now(self.idle_after)
        for index in sorted({i for panes in self.panes.values() for i in panes}, reverse=True):
            start = self.steps.start(index)
            if start <= now or not is_future(start) or self.memory() <= max_memory:
                break
            for panes in self.panes.values():
                self._dropped += panes.pop(index).updates if index in panes else 0
        self.panes = {group: panes for group, panes in self.panes.items() if panes}

    def warnings(self) -> list[str]:
        dropped = (
            f"{self._dropped} updates dated ahead were dropped to stay within "
            "`limits.sketch_memory`; correct the producer's clock"
        )
        return super().warnings() + self.clock.warnings() + [dropped] * bool(self._dropped)

    def serialize(self) -> State:
        return {**super().serialize(), "clock": self.clock.serialize(), "dropped": self._dropped}

    def restore(self, saved: State) -> Self:
        self.clock.restore(saved["clock"])
        self._dropped = saved.get("dropped", 0)
        return super().restore(saved)

    def _on_observed(self, active: Iterable[Partition]) -> None:
        """Called between the clock and the panes. A partition with only times ahead stays idle."""
        for partition in active:
            self.quiet.pop(partition, None)

    def _pane_indices(self, updates: Updates) -> Ints:
        assert updates.times is not None
        return self.steps.indices(updates.times)
