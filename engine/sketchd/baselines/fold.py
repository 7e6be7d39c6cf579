"""A sketch's baselines: which windows they are folded over, and in what order."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from sketchd.api.answer import Answer
from sketchd.api.sketch import State
from sketchd.baselines.group import GroupBaseline
from sketchd.config import SketchSpec
from sketchd.event_time.clock import is_future
from sketchd.event_time.spans import Span
from sketchd.event_time.steps import steps_of
from sketchd.state.frozen import FinalWindows, FrozenSketch


class Baselines:
    """One for each group. The emitter folds its own copy, and the state keeps one for snapshots.

    What is folded depends only on which windows have data, and never on how they were handed over.
    So a backlog, a live run and a restart all give the same scores. A window is named by the
    index of its end.
    """

    def __init__(self, spec: SketchSpec) -> None:
        assert spec.window is not None
        self._spec, self._steps = spec, steps_of(spec.window)
        self._width = spec.window.size_ms // spec.window.step_ms
        self.groups: dict[str | None, GroupBaseline] = {}
        #: The last window that was folded.
        self._folded = 0
        #: Baselines that were dropped to make room for other groups'.
        self._dropped = 0
        #: While windows are ahead of the wall clock, the baselines from before those windows.
        self._on_time: Baselines | None = None

    def advance(self, final: FinalWindows) -> Iterator[tuple[FrozenSketch, GroupBaseline | None]]:
        """Each window to publish, empty ones included, with the baseline that must observe it.

        That is None for a window that is final a second time, and has been folded already.
        Let the baseline observe each window before asking for the next.
        """
        if final.after < self._folded and (on_time := self._on_time):
            # A fast clock had closed windows that are now open again. Forget what they taught.
            self.groups, self._folded, self._on_time = on_time.groups, on_time._folded, None
        with_data: dict[int, dict[str | None, FrozenSketch]] = {}
        for frozen in final.windows:
            assert frozen.span is not None
            if (end := self._steps.index(frozen.span.end)) <= self._folded:
                yield frozen, None
            else:
                with_data.setdefault(end, {})[frozen.group] = frozen
        for next_data in (*with_data, final.last + 1):
            scored = max((baseline.scored_until for baseline in self.groups.values()), default=0)
            for end in range(self._folded + 1, min(scored + 1, next_data)):
                yield from self._step(end, {}, final)
            if next_data in with_data:
                yield from self._step(next_data, with_data[next_data], final)

    def compare(self, frozen: FrozenSketch, answer: Answer) -> Answer:
        """The answer for a window that is not folded."""
        baseline = self.groups.get(frozen.group) or GroupBaseline(self._spec, 0)
        return baseline.compare(frozen, answer)

    def warnings(self) -> list[str]:
        dropped = (
            f"{self._dropped} silent groups lost their baselines to newer ones; raise `max_groups`"
        )
        return [dropped] * bool(self._dropped)

    def memory(self) -> Counter[str | None]:
        """Bytes, by group."""
        own = Counter({group: baseline.memory() for group, baseline in self.groups.items()})
        return own + self._on_time.memory() if self._on_time else own

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.groups = {group: baseline.copy() for group, baseline in self.groups.items()}
        twin._on_time = self._on_time and self._on_time.copy()
        return twin

    def serialize(self) -> State:
        return {
            "folded": self._folded,
            "dropped": self._dropped,
            "groups": [{"group": group, **b.serialize()} for group, b in self.groups.items()],
            "on_time": self._on_time and self._on_time.serialize(),
        }

    def restore(self, saved: State) -> Self:
        self._folded, self._dropped = saved["folded"], saved["dropped"]
        for record in saved["groups"]:
            self.groups[record["group"]] = GroupBaseline(self._spec, 0).restore(record)
        self._on_time = saved["on_time"] and Baselines(self._spec).restore(saved["on_time"])
        return self

    def _step(
        self, end: int, with_data: dict[str | None, FrozenSketch], final: FinalWindows
    ) -> Iterator[tuple[FrozenSketch, GroupBaseline]]:
        span = Span(self._steps.start(end - self._width), self._steps.start(end))
        self._on_time = (self._on_time or self.copy()) if is_future(span.end) else None
        self._folded = end
        if new := with_data.keys() - self.groups.keys():
            self.groups |= {group: GroupBaseline(self._spec, end) for group in new}
            self._make_room(with_data)
        for group, baseline in self.groups.items():
            if (frozen := with_data.get(group)) or end <= baseline.scored_until:
                baseline.count(end, has_data=frozen is not None)
                assert final.blank is not None
                yield frozen or replace(final.blank, group=group, span=span), baseline

    def _make_room(self, with_data: dict[str | None, FrozenSketch]) -> None:
        """Keep to `max_groups` by dropping the longest silent, and put the groups in order."""
        ordered = sorted(self.groups, key=str)
        silent = [group for group in ordered if group not in with_data]
        silent.sort(key=lambda group: self.groups[group].last_data)
        dropped = silent[: max(0, len(ordered) - self._spec.max_groups)]
        self._dropped += len(dropped)
        self.groups = {group: self.groups[group] for group in ordered if group not in dropped}
