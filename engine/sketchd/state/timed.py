"""What windows and decay share: panes indexed by event time, and a clock."""

from collections.abc import Iterable
from typing import Self

from sketchd.api.sketch import State
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.event_time.clock import EventClock
from sketchd.log import Offsets, Partition
from sketchd.native import Ints
from sketchd.state.sketch_state import SketchState


class TimedState(SketchState):
    """Pane i holds the times from i × `step` up to (i + 1) × `step`, in milliseconds."""

    step: int
    #: Wall milliseconds without data after which a partition is idle.
    idle_after: int
    clock: EventClock

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        #: For each partition, wall milliseconds for which it has had nothing for this sketch.
        self.quiet: dict[Partition, int] = {}

    def add(self, decoded: DecodedRange) -> None:
        # Observe one view only, so that each message counts once when advancing the watermark.
        updates = next(filter(None, map(decoded.updates.get, self.spec.views)), None)
        if updates is not None:
            self.clock.observe(decoded.partition, updates)
            self.quiet.pop(decoded.partition, None)
        super().add(decoded)

    def merge(self, other: Self) -> None:
        self.clock.merge(other.clock)
        for partition in other.clock.partitions:
            self.quiet.pop(partition, None)
        super().merge(other)

    def pass_time(self, partitions: Iterable[Partition], elapsed: int, *, is_stuck: bool) -> None:
        """Count wall milliseconds. With `is_stuck`, input waits unread, so it is not silent."""
        self.quiet = {p: self.quiet.get(p, -elapsed) + elapsed for p in partitions}
        if all(self.quiet.values()) and not is_stuck:
            self.clock.silence += elapsed

    def serialize(self) -> State:
        return {**super().serialize(), "clock": self.clock.serialize()}

    def restore(self, saved: State) -> Self:
        self.clock.restore(saved["clock"])
        return super().restore(saved)

    def _pane_indices(self, updates: Updates) -> Ints:
        assert updates.times is not None
        return updates.times // self.step
