"""A frozen sketch, ready to be estimated from while ingestion goes on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.log import Offsets
from sketchd.native import Floats, Ints
from sketchd.state.pane import Pane


class Span(NamedTuple):
    """Epoch milliseconds from `start` up to `end`."""

    start: int
    end: int


@dataclass(frozen=True, eq=False)
class FrozenSketch:
    """The sketch of one group's updates, within a span of time, below some offsets."""

    spec: SketchSpec
    pane: Pane
    offsets: Offsets
    rejected: int
    late: int
    memory: int
    warnings: list[str] = field(default_factory=list)
    group: str | None = None
    span: Span | None = None
    final: bool = False
    #: Under decay, the time at which an update has weight 1.
    now: int | None = None
    #: The window before, where the sketch can say what changed.
    earlier: FrozenSketch | None = None

    def select(self, updates: Updates, input: int) -> tuple[UpdateBatch, UpdateBatch]:
        """This cut's share of replayed updates: as sent, and as the sketch weighs them."""
        wanted = np.ones(len(updates), np.bool_)
        if self.span and updates.times is not None:
            wanted &= (self.span.start <= updates.times) & (updates.times < self.span.end)
        if updates.groups is not None:
            wanted &= updates.groups.ids == Keys.of([self.group]).ids[0]
        updates = updates if wanted.all() else updates[np.flatnonzero(wanted)]
        batch = for_input(updates.batch, input)
        if self.now is None or updates.times is None:
            return batch, batch
        return batch, batch.scaled(decay(self.spec, updates.times - self.now))


def for_input(batch: UpdateBatch, input: int) -> UpdateBatch:
    # Sketches that get the very same batch share what it has cached.
    return batch if batch.input == input else replace(batch, input=input)


def half_life_ms(spec: SketchSpec) -> int:
    return round(1000 * (spec.half_life or 0))


def decay(spec: SketchSpec, age_ms: Ints | int) -> Floats:
    """The weight of a time relative to now. It never reaches 0, which would erase a row's mark."""
    weights: Floats = np.exp2(np.maximum(np.divide(age_ms, half_life_ms(spec)), -300))
    return weights
