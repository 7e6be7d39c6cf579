"""All that the engine keeps for one configured sketch."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise, starmap
from typing import Any, Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.fingerprint import checksum
from sketchd.api.sketch import State
from sketchd.baselines.fold import Baselines
from sketchd.config import SketchSpec, View
from sketchd.decode import Updates
from sketchd.decode.decoded import DecodedRange
from sketchd.decode.differences.change_log import ChangeLog
from sketchd.decode.differences.differencer import Difference, Differencer
from sketchd.decode.differences.factory import new_differencers
from sketchd.log import LastReads, Offsets, flatten, nest
from sketchd.log.last_read import advance, restore_last_reads, serialize_last_reads
from sketchd.native import Ints
from sketchd.state.frozen import FrozenSketch, for_input
from sketchd.state.input_quality import InputQuality
from sketchd.state.pane import Pane


class _Differencers(dict[View, Differencer]):
    """A dict that a weak reference can point to."""


class SketchState:
    """The sum of every update from offsets `origin` up to `offsets`. One thread owns it.

    It holds one pane for each group, under index 0. Subclasses index panes by event time.

    Args:
        spec: The sketch's config.
        origin: The offsets at which it starts.
        capped: Whether `max_groups` applies. A worker leaves that to the reducer.
    """

    def __init__(self, spec: SketchSpec, origin: Offsets, *, capped: bool = True) -> None:
        self.spec = spec
        self.origin, self.offsets = dict(origin), dict(origin)
        self.last_read: LastReads = {}
        self.panes: dict[str | None, dict[int, Pane]] = {}
        self.counts = {"updates": 0, "rejected": 0, "late": 0, "ungrouped": 0}
        #: Warnings that stay with the state, such as a loss that the user accepted.
        self.notes: list[str] = []
        #: Ranges that `snapshot merge` added: [topic identity, partition, start, end].
        self.absorbed: list[list[Any]] = []
        #: One for each distinct view.
        self.quality = {
            view: InputQuality(stream)
            for view, stream in zip(spec.views, spec.streams, strict=True)
        }
        #: One for each view whose stream has `latest`, `counter` or `cdc`.
        self.differencers = new_differencers(spec)
        #: Whether the first release read some of the input. It refused or skipped messages that
        #: are accepted now, so a replay may see more than the panes hold.
        self.has_old_verdicts = False
        #: As they were after the last published window. They are replaced whole, never changed.
        self.baselines = Baselines(spec) if spec.has_baseline else None
        self._capped = capped
        self._replay_copy: tuple[Offsets, Callable[[], _Differencers | None]] = {}, lambda: None

    def add(self, decoded: DecodedRange) -> None:
        """Add the range that starts at this state's offsets."""
        views = [view for view in self.quality if view in decoded.updates]
        refused = {r.offset: r.messages for v in views for r in decoded.updates[v].rejections}
        self.counts["rejected"] += sum(refused.values())
        for view in views:
            updates = decoded.updates[view]
            self.quality[view].observe(updates)
            differencer = self.differencers.get(view)
            differences = differencer.apply(updates, self.offsets) if differencer else None
            for difference in differences or [Difference(updates)]:
                self._apply(view, difference, decoded)
        self.offsets.update(decoded.end)
        advance(self.last_read, decoded.last_read)

    def merge(self, other: Self) -> None:
        """Add the state of other updates. The offsets stay as they are; the caller sets them."""
        for name in ("rejected", "late", "ungrouped"):
            self.counts[name] += other.counts[name]
        self.notes += [note for note in other.notes if note not in self.notes]
        for view, quality in zip(self.quality, other.quality.values(), strict=False):
            self.quality[view].merge(quality)
        self.has_old_verdicts |= other.has_old_verdicts
        for group, panes in other.panes.items():
            for index, theirs in panes.items():
                if pane := self._pane_for(group, index, theirs.updates):
                    pane.merge(theirs)

    def freeze(self) -> list[FrozenSketch]:
        """Copies to estimate from now, one for each group."""
        return [
            self._frozen(group, self._sum(group, [0]), self.panes.get(group, {}).values())
            for group in self._groups()
        ]

    def freeze_remaining(self) -> list[FrozenSketch]:
        """Copies to estimate from when the input ends: with windows, of every open one."""
        return self.freeze()

    def version(self) -> object:
        """A value that stays equal for as long as estimates and snapshots would."""
        return dict(self.offsets)

    def memory(self) -> int:
        panes = (pane for panes in self.panes.values() for pane in panes.values())
        return sum(map(Pane.memory, panes)) + self._differencer_memory()

    def warnings(self) -> list[str]:
        warnings = list(self.notes)
        if self.counts["rejected"] and not self.counts["updates"]:
            warnings.append("no update so far could be read; sketchd's log says why")
        if self.counts["ungrouped"]:
            warnings.append(
                f"{self.counts['ungrouped']} updates were left out, because their groups came "
                f"after the first {self.spec.max_groups}; raise `max_groups`"
            )
        for view, quality in self.quality.items():
            differencer = self.differencers.get(view)
            found = [*quality.warnings(has_updates=bool(self.counts["updates"]))]
            found += differencer.warnings() if differencer else ()
            warnings += [f"{view.stream}: {warning}" for warning in found]
        return warnings

    def unreadable_streams(self) -> list[str]:
        """Those that have had refusals, and no update."""
        return [view.stream for view, quality in self.quality.items() if quality.is_unreadable]

    def copy(self) -> Self:
        panes = {g: {i: p.copy() for i, p in panes.items()} for g, panes in self.panes.items()}
        shared = {id(fixed): fixed for fixed in (self.spec, *self.spec.streams, self.baselines)}
        return copy.deepcopy(self, {**shared, id(self.panes): panes})

    def serialize(self) -> State:
        """Plain data and arrays, as docs/snapshots.md lists them. The arrays are not copied."""
        return {
            "origin": nest(self.origin),
            "offsets": nest(self.offsets),
            "last_read": serialize_last_reads(self.last_read),
            "counts": self.counts,
            "notes": self.notes,
            "absorbed": self.absorbed,
            "quality": [self.quality[view].serialize() for view in self.spec.views],
            "differences": [differencer.serialize() for differencer in self.differencers.values()],
            "old_verdicts": self.has_old_verdicts,
            "panes": [
                {"group": group, "index": index, **pane.serialize()}
                for group in sorted(self.panes, key=str)
                for index, pane in sorted(self.panes[group].items())
            ],
        }

    def restore(self, saved: State) -> Self:
        self.origin, self.offsets = flatten(saved["origin"]), flatten(saved["offsets"])
        self.last_read = restore_last_reads(saved.get("last_read", {}))
        self.counts, self.notes = dict(saved["counts"]), list(saved["notes"])
        self.absorbed = list(saved["absorbed"])
        self.has_old_verdicts = saved.get("old_verdicts", True)
        for differencer, record in zip(
            self.differencers.values(), saved.get("differences", ()), strict=False
        ):
            differencer.restore(record)
        if "quality" in saved:
            for view, record in dict(zip(self.spec.views, saved["quality"], strict=True)).items():
                self.quality[view].restore(record)
        else:
            read = sum(end - self.origin.get(p, 0) for p, end in self.offsets.items())
            refused = self.counts["rejected"]
            for quality in self.quality.values():
                quality.assume(max(read, refused), refused, self.counts["updates"])
            for differencer in self.differencers.values():
                if isinstance(differencer, ChangeLog):
                    differencer.unseen_rows = self.counts["updates"]
        for record in saved["panes"]:
            pane = Pane(self.spec.recipe.build()).restore(record)
            self.panes.setdefault(record["group"], {})[record["index"]] = pane
        return self

    def _apply(self, view: View, difference: Difference, decoded: DecodedRange) -> None:
        if difference.clears:
            self.panes = {}
        find = self._pane_of_retraction if difference.is_retraction else self._pane_for
        for input in (i for i, each in enumerate(self.spec.views) if each == view):
            for group, index, part in self._split_by_pane(difference.updates):
                if pane := find(group, index, len(part)):
                    pane.update(for_input(self._weighted(part, index), input))
                    pane.origin.setdefault(decoded.partition, decoded.start[decoded.partition])
                    if self.spec.passes > 1:  # Only a replay compares checksums.
                        pane.checksum = checksum(for_input(part.batch, input), pane.checksum)

    def _pane_of_retraction(self, group: str | None, index: int, updates: int) -> Pane | None:
        """None where the rows are in no pane: their window is gone, or their group was left out."""
        panes = self.panes.get(group)
        if panes is None or (self.spec.window and index not in panes):
            return None
        if index not in panes:  # Under decay, older panes are about to be folded into this one.
            panes[index] = Pane(self.spec.recipe.build())
        self.counts["updates"] += updates
        return panes[index]

    def _differencer_memory(self) -> int:
        return sum(differencer.memory() for differencer in self.differencers.values())

    def _differencers_for_replay(self) -> dict[View, Differencer]:
        """A copy. The groups and windows that are frozen at the same offsets share it."""
        if self.spec.passes == 1 or not self.differencers:
            return {}
        offsets, copied = self._replay_copy
        if offsets != self.offsets or not (found := copied()):
            found = _Differencers(copy.deepcopy(self.differencers))
            self._replay_copy = dict(self.offsets), weakref.ref(found)
        return found

    def _pane_indices(self, updates: Updates) -> Ints | None:
        """The index of each record's pane, or None where there is only pane 0."""
        return None

    def _weighted(self, updates: Updates, index: int) -> UpdateBatch:
        """The batch as the pane with this index takes it."""
        return updates.batch

    def _split_by_pane(self, updates: Updates) -> Iterator[tuple[str | None, int, Updates]]:
        if not len(updates):
            return
        indices = self._pane_indices(updates)
        groups = updates.groups.ids if updates.groups else None
        parts = _equal_parts([key for key in (indices, groups) if key is not None])
        for which in parts:
            part = updates[which] if len(parts) > 1 else updates
            group = part.groups[:1].names()[0] if part.groups else None
            yield group, 0 if indices is None else int(indices[which][0]), part

    def _pane_for(self, group: str | None, index: int, updates: int) -> Pane | None:
        """Count this many updates, and give their pane; or None if they are left out."""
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
            total.merge(pane)
        return total

    def _frozen(
        self, group: str | None, total: Pane, kept: Iterable[Pane], more: int = 0, **timing: Any
    ) -> FrozenSketch:
        """`kept` are the panes whose memory the estimate reports, with `more` bytes."""
        memory = sum(pane.sketch.memory() for pane in kept)
        return FrozenSketch(
            self.spec,
            total,
            dict(self.offsets),
            self.counts["rejected"],
            self.counts["late"],
            (memory or total.sketch.memory()) + self._differencer_memory() + more,
            self.warnings(),
            group,
            differencers=self._differencers_for_replay(),
            **timing,
        )


def _equal_parts(keys: list[Ints]) -> Sequence[Ints | slice]:
    """The positions at which all the keys are equal, for each distinct set of them."""
    keys = [key for key in keys if (key != key[0]).any()]
    if not keys:
        return [slice(None)]
    if len(keys) == 1 and (steps := np.diff(keys[0])).min() >= 0:  # As times in order are.
        return list(starmap(slice, pairwise([0, *(np.flatnonzero(steps) + 1).tolist(), None])))
    order = np.lexsort(keys)
    changes = np.diff(np.stack(keys)[:, order]).any(axis=0)
    # In order of arrival, so that the first groups to come are those under the cap.
    return sorted(np.split(order, np.flatnonzero(changes) + 1), key=lambda part: part[0])
