"""All that the engine keeps for one configured sketch."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.fingerprint import checksum
from sketchd.api.sketch import Sketch, State
from sketchd.api.spare import large_sizes
from sketchd.config import SketchSpec
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.log import Offsets, flatten, nest
from sketchd.native import Ints
from sketchd.state.frozen import FrozenSketch, for_input
from sketchd.state.pane import Pane


class SketchState:
    """The sum of every update from offsets `origin` up to `offsets`, for all time.

    It holds a pane for each group, under index 0. Subclasses index panes by time.
    """

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        self.spec = spec
        self.origin, self.offsets = dict(origin), dict(origin)
        self.panes: dict[str | None, dict[int, Pane]] = {}
        self.counts = {"updates": 0, "rejected": 0, "late": 0, "ungrouped": 0}
        #: Warnings that stay with the state, such as a loss that the user accepted.
        self.notes: list[str] = []
        #: Ranges that `snapshot merge` added: [topic identity, partition, start, end].
        self.absorbed: list[list[Any]] = []
        self._capped = capped

    def take(self, chunk: DecodedRange) -> None:
        """Add the chunk that starts at this tally's offsets."""
        views = [(i, chunk.updates[v]) for i, v in enumerate(self.spec.views) if v in chunk.updates]
        refused = {r.offset: r.messages for _, updates in views for r in updates.rejections}
        self.counts["rejected"] += sum(refused.values())
        for input, updates in views:
            for group, index, part in self._split(updates):
                if pane := self._pane(group, index, len(part)):
                    batch = for_input(part.batch, input)
                    pane.sketch.update(self._weigh(batch, part, index))
                    pane.updates += len(batch)
                    pane.origin.setdefault(chunk.partition, chunk.start[chunk.partition])
                    if self.spec.passes > 1:  # Only a replay has use for it.
                        pane.checksum = checksum(batch, pane.checksum)
        self.offsets.update(chunk.end)

    def absorb(self, other: Self) -> None:
        """Add a tally of other updates. What that means for the offsets is the caller's to say."""
        for name in ("rejected", "late", "ungrouped"):
            self.counts[name] += other.counts[name]
        self.notes += [note for note in other.notes if note not in self.notes]
        for group, panes in other.panes.items():
            for index, theirs in panes.items():
                if pane := self._pane(group, index, theirs.updates):
                    pane.absorb(theirs)

    def cuts(self) -> list[FrozenSketch]:
        """What to estimate now, frozen."""
        return [
            self._cut(group, self._sum(group, [0]), self.panes.get(group, {}).values())
            for group in self._groups()
        ]

    def last_cuts(self) -> list[FrozenSketch]:
        """What to estimate when the input ends: with windows, every one that is still open."""
        return self.cuts()

    def stamp(self) -> object:
        """Equal for as long as the cuts would be."""
        return dict(self.offsets)

    def memory(self) -> int:
        return sum(sketch.memory() for sketch in self._sketches())

    def large_arrays(self) -> list[int]:
        return large_sizes(self._sketches())

    def cut_arrays(self) -> list[int]:
        """A cut copies one pane of its group, and adds the others to that."""
        return large_sizes(panes[min(panes)].sketch for panes in self.panes.values() if panes)

    def copy(self) -> Self:
        panes = {g: {i: p.copy() for i, p in panes.items()} for g, panes in self.panes.items()}
        return copy.deepcopy(self, {id(self.spec): self.spec, id(self.panes): panes})

    def state(self) -> State:
        return {
            "origin": nest(self.origin),
            "offsets": nest(self.offsets),
            "counts": self.counts,
            "notes": self.notes,
            "absorbed": self.absorbed,
            "panes": [
                {"group": group, "index": index, **pane.state()}
                for group in sorted(self.panes, key=str)
                for index, pane in sorted(self.panes[group].items())
            ],
        }

    def restore(self, state: State) -> Self:
        self.origin, self.offsets = flatten(state["origin"]), flatten(state["offsets"])
        self.counts, self.notes = dict(state["counts"]), list(state["notes"])
        self.absorbed = list(state["absorbed"])
        for saved in state["panes"]:
            pane = Pane(self.spec.recipe.build()).restore(saved)
            self.panes.setdefault(saved["group"], {})[saved["index"]] = pane
        return self

    def _sketches(self) -> Iterator[Sketch[Any]]:
        return (pane.sketch for panes in self.panes.values() for pane in panes.values())

    def _indices(self, updates: Updates) -> Ints | None:
        """The pane of each update."""
        return None

    def _weigh(self, batch: UpdateBatch, updates: Updates, index: int) -> UpdateBatch:
        return batch

    def _split(self, updates: Updates) -> Iterator[tuple[str | None, int, Updates]]:
        if not len(updates):
            return
        indices, groups = self._indices(updates), updates.groups.ids if updates.groups else None
        traits = [trait for trait in (indices, groups) if trait is not None]
        parts: Iterable[Any] = [slice(None)]
        if any((trait != trait[0]).any() for trait in traits):
            order = np.lexsort(traits)
            changes = np.diff(np.stack(traits)[:, order]).any(axis=0)
            # In order of arrival, so that the first groups to come are those under the cap.
            parts = sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda part: part[0])
        for which in parts:
            part = updates if isinstance(which, slice) else updates[which]
            group = part.groups[:1].names()[0] if part.groups else None
            yield group, 0 if indices is None else int(indices[which][0]), part

    def _pane(self, group: str | None, index: int, updates: int) -> Pane | None:
        """The pane that is to take this many updates, or None if they are counted and left out."""
        if self._capped and not self._admits(group, index):
            self.counts["ungrouped"] += updates
            return None
        self.counts["updates"] += updates
        panes = self.panes.setdefault(group, {})
        if index not in panes:
            panes[index] = Pane(self.spec.recipe.build())
        return panes[index]

    def _admits(self, group: str | None, index: int) -> bool:
        return group in self.panes or len(self.panes) < self.spec.max_groups

    def _groups(self) -> list[str | None]:
        return sorted(self.panes, key=str) if self.spec.grouped else [None]

    def _sum(self, group: str | None, indices: Iterable[int]) -> Pane:
        held = self.panes.get(group, {})
        panes = [held[i] for i in sorted(indices) if i in held]
        total = panes[0].copy() if panes else Pane(self.spec.recipe.build())
        for pane in panes[1:]:
            total.absorb(pane)
        return total

    def _cut(
        self, group: str | None, total: Pane, kept: Iterable[Pane], **traits: Any
    ) -> FrozenSketch:
        """`kept` are the panes whose memory the estimate reports."""
        memory = sum(pane.sketch.memory() for pane in kept)
        return FrozenSketch(
            self.spec,
            total,
            dict(self.offsets),
            self.counts["rejected"],
            self.counts["late"],
            memory or total.sketch.memory(),
            self.warnings(),
            group,
            **traits,
        )

    def warnings(self) -> list[str]:
        warnings = list(self.notes)
        if self.counts["rejected"] and not self.counts["updates"]:
            warnings.append("no update so far could be read; sketchd's log says why")
        if self.counts["ungrouped"]:
            warnings.append(
                f"{self.counts['ungrouped']} updates were left out, because their groups came "
                f"after the first {self.spec.max_groups}; raise `max_groups`"
            )
        return warnings
