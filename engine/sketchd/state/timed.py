"""Tallies that follow event time: windows are sums of panes, and decay is scaling."""

from __future__ import annotations

import time
from collections.abc import Collection, Container, Iterable
from typing import Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.sketch import Sketch, State
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.event_time.clock import UNSET, EventClock
from sketchd.log import Offsets, Partition
from sketchd.native import Ints
from sketchd.state.frozen import FrozenSketch, Span, decay, half_life_ms
from sketchd.state.pane import Pane
from sketchd.state.sketch_state import SketchState


def new_state(spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> SketchState:
    kind = WindowedState if spec.window else DecayedState if spec.half_life else SketchState
    return kind(spec, origin, capped=capped)


class TimedState(SketchState):
    """Pane i holds the times from i × `step` up to (i + 1) × `step`, in milliseconds."""

    step: int
    idle_after: int
    clock: EventClock

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        #: For each partition, wall milliseconds for which it has had nothing for this sketch.
        self.quiet: dict[Partition, int] = {}

    def take(self, chunk: DecodedRange) -> None:
        # One view is enough, and two views of a message must not vouch for each other.
        updates = next(filter(None, map(chunk.updates.get, self.spec.views)), None)
        if updates is not None:
            self.clock.observe(chunk.partition, updates)
            self.quiet.pop(chunk.partition, None)
        super().take(chunk)

    def absorb(self, other: Self) -> None:
        self.clock.follow(other.clock)
        for partition in other.clock.hands:
            self.quiet.pop(partition, None)
        super().absorb(other)

    def wait(self, partitions: Iterable[Partition], elapsed: int, *, is_stuck: bool) -> None:
        """Let wall time pass. Input that waits unread is not silent."""
        self.quiet = {p: self.quiet.get(p, -elapsed) + elapsed for p in partitions}
        if all(self.quiet.values()) and not is_stuck:
            self.clock.silence += elapsed

    def state(self) -> State:
        return {**super().state(), "clock": self.clock.state()}

    def restore(self, state: State) -> Self:
        self.clock.restore(state["clock"])
        return super().restore(state)

    def _indices(self, updates: Updates) -> Ints:
        assert updates.times is not None
        return updates.times // self.step


class WindowedState(TimedState):
    """A window is final once every partition that is not idle has passed its end, plus grace.

    A late update still goes into its pane for as long as that pane is kept. So any estimate
    is of exactly the updates in its span that lie below its offsets, and a replay can find them.
    """

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        assert spec.window is not None
        self.step, self.idle_after = spec.window.step_ms, round(1000 * spec.window.idle)
        self._width, self._grace = spec.window.size_ms // self.step, round(1000 * spec.window.grace)
        self.clock = EventClock(horizon=min(spec.window.size_ms, 60_000) + self._grace)
        #: Panes below this index are in a final window. Windows go by the index that ends them.
        self.closed = 0

    def watermark(self, busy: Collection[Partition]) -> int:
        """The time before which no more is expected, given the partitions that are not idle."""
        return (self.clock.slowest(busy) if busy else self.clock.now(self.idle_after)) - self._grace

    def windows_with_data(self, last: int) -> list[int]:
        """Those up to `last` that are not yet final, in order."""
        ends: list[int] = []
        for index in sorted({index for panes in self.panes.values() for index in panes}):
            after = max(index, ends[-1] if ends else self.closed)
            ends += range(after + 1, min(index + self._width, last) + 1)
        return ends

    def window(self, end: int, *, final: bool = False) -> list[FrozenSketch]:
        """A window's cuts. Groups with nothing in it have none."""
        indices = range(end - self._width, end)
        groups = [
            g for g in self._groups() if g is None or not self.panes[g].keys().isdisjoint(indices)
        ]
        compares = self.spec.recipe.type.change is not Sketch.change
        return [
            self._window(
                group, end, final, self._window(group, end - 1, True) if compares else None
            )
            for group in groups
        ]

    def close(self, end: int) -> None:
        """Call it once the windows up to `end` are published. The last is kept, for comparison."""
        self.closed = max(self.closed, end)
        for group, panes in list(self.panes.items()):
            self.panes[group] = {i: p for i, p in panes.items() if i >= self.closed - self._width}
            if not self.panes[group]:
                del self.panes[group]

    def stamp(self) -> object:
        return super().stamp(), self.closed, self._current()

    def cuts(self) -> list[FrozenSketch]:
        return self.window(self._current())

    def last_cuts(self) -> list[FrozenSketch]:
        ends = {i + 1 for panes in self.panes.values() for i in panes if i >= self.closed}
        return [cut for end in sorted(ends) for cut in self.window(end)] or self.cuts()

    def absorb(self, other: Self) -> None:
        super().absorb(other)
        self.closed = max(self.closed, other.closed)

    def state(self) -> State:
        return {**super().state(), "closed": self.closed}

    def restore(self, state: State) -> Self:
        self.closed = state["closed"]
        return super().restore(state)

    def _current(self) -> int:
        now = self.clock.now(self.idle_after)
        return max((int(time.time() * 1000) if now == UNSET else now) // self.step, self.closed) + 1

    def _window(
        self, group: str | None, end: int, final: bool, earlier: FrozenSketch | None = None
    ) -> FrozenSketch:
        span = Span((end - self._width) * self.step, end * self.step)
        earlier = earlier if earlier and earlier.pane.updates else None
        indices, held = range(end - self._width, end), self.panes.get(group, {})
        # With the pane before it, and without the many that a backlog may have open.
        kept = [held[i] for i in (indices.start - 1, *indices) if i in held]
        total = self._sum(group, indices)
        return self._cut(group, total, kept, span=span, final=final, earlier=earlier)

    def _pane(self, group: str | None, index: int, updates: int) -> Pane | None:
        if index < self.closed:
            self.counts["late"] += updates
        return super()._pane(group, index, updates) if index + self._width >= self.closed else None

    def _admits(self, group: str | None, index: int) -> bool:
        """Places are held by event time, so a backlog frees them just as live input does."""
        recent = range(index, index - self._width - 1, -1)

        def holds_place(panes: Container[int]) -> bool:
            return any(i in panes for i in recent)

        return (
            len(self.panes) < self.spec.max_groups
            or holds_place(self.panes.get(group, ()))
            or sum(map(holds_place, self.panes.values())) < self.spec.max_groups
        )

    def warnings(self) -> list[str]:
        late = f"{self.counts['late']} updates so far came after a window of theirs was final"
        return super().warnings() + [f"{late}; raise `window.grace`"] * bool(self.counts["late"])


class DecayedState(TimedState):
    """Panes are one half-life long, and weigh an update by its time since the pane began.

    Panes that the clock has passed are scaled and folded into the current one, the landmark.
    Those ahead of the clock wait apart, so that a wild time outweighs nothing.
    """

    idle_after = 5000

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        self.step = half_life_ms(spec)
        self.clock = EventClock(horizon=2 * self.step)

    @property
    def _landmark(self) -> int:
        return self.clock.reached // self.step

    def take(self, chunk: DecodedRange) -> None:
        super().take(chunk)
        self._fold()

    def absorb(self, other: Self) -> None:
        super().absorb(other)
        self._fold()

    def stamp(self) -> object:
        return super().stamp(), self.clock.now(self.idle_after)

    def cuts(self) -> list[FrozenSketch]:
        now = self.clock.now(self.idle_after)
        span, cuts = Span(0, (now // self.step + 1) * self.step), []
        for group in self._groups():
            total, ahead = Pane(self.spec.recipe.build()), 0
            held = self.panes.get(group, {})
            for index, pane in sorted(held.items()):
                if index * self.step < span.end:
                    total.absorb(self._rebased(pane.copy(), index, now))
                else:
                    ahead += pane.updates
            cuts.append(self._cut(group, total, held.values(), span=span, now=now))
            if ahead:
                cuts[-1].warnings.append(f"{ahead} updates are dated ahead of the rest, and wait")
        return cuts

    def _indices(self, updates: Updates) -> Ints:
        return np.maximum(super()._indices(updates), self._landmark)

    def _weigh(self, batch: UpdateBatch, updates: Updates, index: int) -> UpdateBatch:
        assert updates.times is not None
        return batch.scaled(decay(self.spec, updates.times - index * self.step))

    def _rebased(self, pane: Pane, index: int, time_ms: int) -> Pane:
        pane.sketch.scale(float(decay(self.spec, index * self.step - time_ms)))
        return pane

    def _fold(self) -> None:
        landmark = self._landmark
        for panes in self.panes.values():
            for index in sorted(i for i in panes if i < landmark):
                old = self._rebased(panes.pop(index), index, landmark * self.step)
                if panes.setdefault(landmark, old) is not old:
                    panes[landmark].absorb(old)
