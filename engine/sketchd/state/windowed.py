"""State for tumbling and sliding windows, each of which is a sum of panes."""

from collections import Counter
from collections.abc import Collection, Container, Iterable
from typing import Self

from sketchd.api.sketch import Sketch, State
from sketchd.baselines.fold import Baselines
from sketchd.config import SketchSpec
from sketchd.event_time.clock import EventClock, is_future, wall_clock
from sketchd.event_time.spans import Span
from sketchd.event_time.steps import steps_of
from sketchd.event_time.watermark import UNSET
from sketchd.log import Offsets, Partition
from sketchd.state.frozen import FinalWindows, FrozenSketch
from sketchd.state.pane import Pane
from sketchd.state.timed import TimedState


class WindowedState(TimedState):
    """A window is final once every partition that is not idle has passed its end, plus grace.

    A window is named by its end: window i is the sum of the panes just below index i.

    A late update still goes into its pane for as long as that pane is kept. So any estimate
    is of exactly the updates in its span that lie below its offsets, and a replay can find them.
    """

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        assert spec.window is not None
        self.steps, self.idle_after = steps_of(spec.window), round(1000 * spec.window.idle)
        size, self._grace = spec.window.size_ms, round(1000 * spec.window.grace)
        self._width = size // self.steps.length
        self.clock = EventClock(
            tolerance=max(self._grace, 1000),
            horizon=min(size, 60_000) + self._grace,
            # By then every window with data that was on time is final in its own right.
            patience=self.idle_after + size + self._grace,
        )
        #: The last final window. Updates to the panes below it are late.
        self.closed = 0
        #: The last final window that the sinks have taken. Snapshots save this one, and the
        #: panes after it, so a crash can repeat a window but not lose it.
        self.published = 0
        #: The wall time at which windows that were final too early were last opened again.
        self._reopened = 0
        self.baseline_memory: Counter[str | None] = Counter()

    def watermark(self, active: Collection[Partition], unread: Collection[Partition] = ()) -> int:
        """The time before which no more is expected, given the partitions that are not idle."""
        reached = self.clock.slowest(active, unread) if active else self.clock.now(self.idle_after)
        return reached - self._grace

    def windows_with_data(self, last: int) -> list[int]:
        """Those up to `last` that are not yet final, in order."""
        ends: list[int] = []
        for index in sorted({index for panes in self.panes.values() for index in panes}):
            after = max(index, ends[-1] if ends else self.closed)
            ends += range(after + 1, min(index + self._width, last) + 1)
        return ends

    def freeze_window(self, end: int, *, final: bool = False) -> list[FrozenSketch]:
        """A copy of the window for each group that has data in it."""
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

    def close(self, last: int, windows: list[FrozenSketch]) -> FinalWindows:
        """Make final all windows up to `last`, given copies of those that have data."""
        blank = None
        if self.baselines:
            blank = self._frozen(None, self._sum(None, ()), (), span=Span(0, 0), final=True)
        after, self.closed = self.closed, last
        return FinalWindows(self.spec.name, after, last, windows, blank)

    def purge(self, published: int, baselines: Baselines | None = None) -> None:
        """Drop the panes that only published windows need. The last window stays, for `change`.

        The baselines that have folded those windows come in the same step, so that a snapshot
        holds each window either as panes or in the baselines.
        """
        self.published = max(self.published, published)
        if baselines:
            self.baselines, self.baseline_memory = baselines, baselines.memory()
        for group, panes in list(self.panes.items()):
            self.panes[group] = {i: pane for i, pane in panes.items() if self._is_kept(i)}
            if not self.panes[group]:
                del self.panes[group]

    def version(self) -> object:
        return super().version(), self.published, self._current()

    def memory(self) -> int:
        return super().memory() + self.baseline_memory.total()

    def freeze(self) -> list[FrozenSketch]:
        return self.freeze_window(self._current())

    def freeze_remaining(self) -> list[FrozenSketch]:
        ends = {i + 1 for panes in self.panes.values() for i in panes if i >= self.closed}
        frozen = [sketch for end in sorted(ends) for sketch in self.freeze_window(end)]
        return frozen or self.freeze()

    def merge(self, other: Self) -> None:
        super().merge(other)
        self.closed = max(self.closed, other.closed)
        self.published = max(self.published, other.published)
        self._reopened = max(self._reopened, other._reopened)

    def warnings(self) -> list[str]:
        late = f"{self.counts['late']} updates so far came after a window of theirs was final"
        return super().warnings() + [f"{late}; raise `window.grace`"] * bool(self.counts["late"])

    def serialize(self) -> State:
        saved = {**super().serialize(), "closed": self.published, "reopened": self._reopened}
        if self.baselines and self.baselines.groups:  # A worker's delta has none.
            saved["baselines"] = self.baselines.serialize()
        return saved

    def restore(self, saved: State) -> Self:
        self.closed = self.published = saved["closed"]
        self._reopened = saved.get("reopened", 0)
        if self.baselines and "baselines" in saved:
            self.baseline_memory = self.baselines.restore(saved["baselines"]).memory()
        return super().restore(saved)

    def _on_observed(self, active: Iterable[Partition]) -> None:
        super()._on_observed(active)
        if not self.clock.is_ahead and is_future(self.steps.start(self.closed)):
            # A fast clock closed these. How far back is not known, so all of them open again.
            self.closed, self.published, self._reopened = 0, 0, wall_clock()

    def _current(self) -> int:
        """The window that is filling now."""
        now = self.clock.now(self.idle_after)
        return max(self.steps.index(wall_clock() if now == UNSET else now), self.closed) + 1

    def _window(
        self, group: str | None, end: int, final: bool, earlier: FrozenSketch | None = None
    ) -> FrozenSketch:
        span = Span(self.steps.start(end - self._width), self.steps.start(end))
        earlier = earlier if earlier and earlier.pane.updates else None
        indices, held = range(end - self._width, end), self.panes.get(group, {})
        # Report the memory of this window and the pane before, not of a backlog's open windows.
        kept = [held[i] for i in (indices.start - 1, *indices) if i in held]
        total, more = self._sum(group, indices), self.baseline_memory[group]
        frozen = self._frozen(group, total, kept, more, span=span, final=final, earlier=earlier)
        if span.start < self._reopened:
            frozen.warnings.append(
                "a producer's fast clock had closed this window early. It was opened again, and "
                "lacks any updates that were dropped as late"
            )
        return frozen

    def _is_kept(self, index: int) -> bool:
        return index + self._width >= self.published

    def _pane_for(self, group: str | None, index: int, updates: int) -> Pane | None:
        if index < self.closed:
            self.counts["late"] += updates
        return super()._pane_for(group, index, updates) if self._is_kept(index) else None

    def _admits(self, group: str | None, index: int) -> bool:
        """`max_groups` counts the groups with recent data by event time, as a backlog needs."""
        recent = range(index, index - self._width - 1, -1)

        def is_active(panes: Container[int]) -> bool:
            return any(i in panes for i in recent)

        return (
            len(self.panes) < self.spec.max_groups
            or is_active(self.panes.get(group, ()))
            or sum(map(is_active, self.panes.values())) < self.spec.max_groups
        )
