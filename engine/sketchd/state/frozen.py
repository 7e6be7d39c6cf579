"""A copy of a sketch, which another thread can estimate from while ingestion goes on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.config import SketchSpec, View
from sketchd.decode import Updates
from sketchd.decode.differences.differencer import Differencer
from sketchd.event_time.decay import decay
from sketchd.event_time.spans import Span
from sketchd.log import Offsets
from sketchd.state.pane import Pane


@dataclass(frozen=True, eq=False)
class FrozenSketch:
    """The sketch of one group's updates that lie within `span` and below `offsets`."""

    spec: SketchSpec
    pane: Pane
    offsets: Offsets
    #: The counts and the bytes of state that the estimate reports.
    rejected: int
    late: int
    memory: int
    warnings: list[str] = field(default_factory=list)
    group: str | None = None
    span: Span | None = None
    final: bool = False
    #: Under decay, the time at which an update has weight 1.
    now: int | None = None
    #: The window before, if the plugin reports `change`.
    earlier: FrozenSketch | None = None
    #: For a method that replays, a copy of the state's differencers.
    differencers: dict[View, Differencer] = field(default_factory=dict)

    def select(self, updates: Updates, input: int) -> tuple[UpdateBatch, UpdateBatch]:
        """The replayed updates that belong to this sketch: as sent, and weighted by decay."""
        wanted = np.ones(len(updates.owners), np.bool_)
        if self.span and updates.times is not None:
            wanted &= (self.span.start <= updates.times) & (updates.times < self.span.end)
        if updates.groups is not None:
            wanted &= updates.groups.ids == Keys.of([self.group]).ids[0]
        updates = updates if wanted.all() else updates[np.flatnonzero(wanted)]
        batch = for_input(updates.batch, input)
        if self.now is None or updates.times is None:
            return batch, batch
        return batch, for_input(updates.scaled(decay(self.spec, updates.times - self.now)), input)


@dataclass(frozen=True)
class FinalWindows:
    """A sketch's windows that have just become final, which its task hands to its emitter.

    Args:
        sketch: The sketch's name.
        after: The window before them, by the index of its end.
        last: The last of them, likewise.
        windows: Those that have data, oldest first.
        blank: For a sketch with a baseline, an empty window that stands for the others.
    """

    sketch: str
    after: int
    last: int
    windows: list[FrozenSketch]
    blank: FrozenSketch | None = None


def for_input(batch: UpdateBatch, input: int) -> UpdateBatch:
    # Keep the same object where possible, so that sketches share its cached properties.
    return batch if batch.input == input else replace(batch, input=input)
