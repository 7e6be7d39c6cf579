"""One sketch instance, with the count and the checksum of what went into it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from sketchd.api.sketch import Sketch, State
from sketchd.log import Offsets, flatten, nest


@dataclass(eq=False)
class Pane:
    """`origin` is, for each partition that gave it data, an offset before all of that data."""

    sketch: Sketch[Any]
    updates: int = 0
    checksum: int = 0
    origin: Offsets = field(default_factory=dict)

    def absorb(self, other: Pane) -> None:
        self.sketch.merge(other.sketch)
        self.updates += other.updates
        self.checksum = (self.checksum + other.checksum) % 2**64
        for partition, offset in other.origin.items():
            self.origin[partition] = min(offset, self.origin.get(partition, offset))

    def copy(self) -> Pane:
        return replace(self, sketch=self.sketch.copy(), origin=dict(self.origin))

    def state(self) -> State:
        return {
            "updates": self.updates,
            "checksum": self.checksum,
            "origin": nest(self.origin),
            "sketch": self.sketch.state(),
        }

    def restore(self, state: State) -> Pane:
        self.sketch.restore(state["sketch"])
        self.updates, self.checksum = state["updates"], state["checksum"]
        self.origin = flatten(state["origin"])
        return self
