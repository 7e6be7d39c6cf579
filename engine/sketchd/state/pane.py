"""One sketch instance, with the count and the checksum of what went into it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from sketchd.api.batch import UpdateBatch
from sketchd.api.sketch import Sketch, State
from sketchd.log import Offsets, flatten, nest


@dataclass(eq=False)
class Pane:
    """The sketch of one group's updates in one step of time.

    Args:
        sketch: The plugin's sketch.
        updates: How many updates it has taken.
        checksum: Their checksum, kept only for a method that replays.
        origin: For each partition that gave it data, an offset before all of that data.
    """

    sketch: Sketch[Any]
    updates: int = 0
    checksum: int = 0
    origin: Offsets = field(default_factory=dict)
    _memory: int | None = field(default=None, init=False)

    def memory(self) -> int:
        """Remembered until the pane changes, since a backlog may keep thousands of panes open."""
        if self._memory is None:
            self._memory = self.sketch.memory()
        return self._memory

    def update(self, batch: UpdateBatch) -> None:
        self._memory = None
        self.sketch.update(batch)
        self.updates += len(batch)

    def scale(self, factor: float) -> None:
        self._memory = None
        self.sketch.scale(factor)

    def merge(self, other: Pane) -> None:
        self._memory = None
        self.sketch.merge(other.sketch)
        self.updates += other.updates
        self.checksum = (self.checksum + other.checksum) % 2**64
        for partition, offset in other.origin.items():
            self.origin[partition] = min(offset, self.origin.get(partition, offset))

    def copy(self) -> Pane:
        return replace(self, sketch=self.sketch.copy(), origin=dict(self.origin))

    def serialize(self) -> State:
        return {
            "updates": self.updates,
            "checksum": self.checksum,
            "origin": nest(self.origin),
            "sketch": self.sketch.state(),
        }

    def restore(self, saved: State) -> Pane:
        self._memory = None
        self.sketch.restore(saved["sketch"])
        self.updates, self.checksum = saved["updates"], saved["checksum"]
        self.origin = flatten(saved["origin"])
        return self
