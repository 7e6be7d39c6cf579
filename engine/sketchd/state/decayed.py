"""State with a half-life, by forward decay: weights grow from a landmark, and panes are scaled."""

from typing import Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.event_time.clock import EventClock
from sketchd.event_time.decay import decay, half_life_ms
from sketchd.event_time.spans import Span
from sketchd.event_time.steps import Steps
from sketchd.log import Offsets
from sketchd.native import Ints
from sketchd.state.frozen import FrozenSketch
from sketchd.state.pane import Pane
from sketchd.state.timed import TimedState


class DecayedState(TimedState):
    """Panes are one half-life long, and weight an update by its time since the pane began.

    Panes that the clock has passed are scaled and folded into the current one, the landmark.
    Those ahead of the clock stay apart, so that an outlying time cannot outweigh the rest.
    """

    idle_after = 5000

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        super().__init__(spec, origin, capped=capped)
        self.step = half_life_ms(spec)
        self.steps = Steps(self.step)
        self.clock = EventClock(
            tolerance=min(2 * self.step, 5000), horizon=2 * self.step, patience=10 * self.step
        )

    @property
    def _landmark(self) -> int:
        """Folding cannot be undone, so it waits until a jump in time is confirmed."""
        return self.clock.confirmed // self.step

    def add(self, decoded: DecodedRange) -> None:
        super().add(decoded)
        self._fold()

    def merge(self, other: Self) -> None:
        super().merge(other)
        self._fold()

    def version(self) -> object:
        return super().version(), self.clock.now(self.idle_after)

    def freeze(self) -> list[FrozenSketch]:
        now = self.clock.now(self.idle_after)
        span, frozen = Span(0, (now // self.step + 1) * self.step), []
        for group in self._groups():
            total, ahead = Pane(self.spec.recipe.build()), 0
            held = self.panes.get(group, {})
            for index, pane in sorted(held.items()):
                if index * self.step < span.end:
                    total.merge(self._rescaled(pane.copy(), index, now))
                else:
                    ahead += pane.updates
            frozen.append(sketch := self._frozen(group, total, held.values(), span=span, now=now))
            if ahead:
                sketch.warnings.append(f"{ahead} updates are dated ahead of the rest, and wait")
        return frozen

    def _pane_indices(self, updates: Updates) -> Ints:
        return np.maximum(super()._pane_indices(updates), self._landmark)

    def _weighted(self, updates: Updates, index: int) -> UpdateBatch:
        assert updates.times is not None
        return updates.scaled(decay(self.spec, updates.times - index * self.step))

    def _rescaled(self, pane: Pane, index: int, time_ms: int) -> Pane:
        """Scale the pane in place, so that an update at `time_ms` has weight 1."""
        pane.scale(float(decay(self.spec, index * self.step - time_ms)))
        return pane

    def _fold(self) -> None:
        landmark = self._landmark
        for panes in self.panes.values():
            for index in sorted(i for i in panes if i < landmark):
                old = self._rescaled(panes.pop(index), index, landmark * self.step)
                if panes.setdefault(landmark, old) is not old:
                    panes[landmark].merge(old)
