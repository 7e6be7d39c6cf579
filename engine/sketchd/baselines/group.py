"""What one group of a sketch has learned from its final windows."""

from __future__ import annotations

import copy
from typing import Self

from sketchd.api.answer import Answer
from sketchd.api.baseline import WindowSpan
from sketchd.api.sketch import State
from sketchd.baselines.expectation import WARM_UP
from sketchd.baselines.unusual import judge, new_expectation
from sketchd.config import SketchSpec
from sketchd.event_time.steps import utc_offset
from sketchd.output.estimate import Verdict
from sketchd.state.frozen import FrozenSketch

#: A silence is scored for as many windows as the group had before it, within these bounds.
#: So one wild time, or a group that came once, is not followed by a flood of empty windows.
SHORTEST_SILENCE, LONGEST_SILENCE = 60, 10_080

_CHOOSE_AGAIN = "choose another period that the input still holds, which rebuilds the sketch"


class GroupBaseline:
    """For one group: the plugin's baseline, what each `unusual` rule expects, and some counts.

    Args:
        spec: The sketch's config.
        first: The group's first window, by the index of its end.
    """

    def __init__(self, spec: SketchSpec, first: int) -> None:
        self._spec = spec
        self._plugin = spec.recipe.baseline()
        self._rules = {rule: new_expectation(rule, spec) for rule in spec.unusual}
        #: The last window that had data.
        self.last_data = first
        #: How many windows have been folded, and how many up to the last with data.
        self._windows = self._windows_to_last_data = 0
        self._has_learned = False

    @property
    def scored_until(self) -> int:
        """The last window that is scored, unless more data comes."""
        silence = min(max(self._windows_to_last_data, SHORTEST_SILENCE), LONGEST_SILENCE)
        return self.last_data + silence

    def count(self, end: int, *, has_data: bool) -> None:
        """Note the next window, before it is observed."""
        self._windows += 1
        if has_data:
            self.last_data, self._windows_to_last_data = end, self._windows

    def compare(self, frozen: FrozenSketch, answer: Answer) -> Answer:
        """The answer for a window that is not folded, such as an open one."""
        if self._plugin is None:
            return answer
        return _overlaid(answer, self._plugin.compare(frozen.pane.sketch, _span(frozen)))

    def observe(self, frozen: FrozenSketch, answer: Answer) -> tuple[Answer, dict[str, Verdict]]:
        """Fold the next final window in. Returns its answer, and each `unusual` rule's verdict."""
        span, period = _span(frozen), self._spec.baseline_period
        # A group's first sliding windows reach back to before its data, so they are partial.
        is_whole = self._windows >= round((span.end - span.start) / span.step)
        learn = is_whole and (period is None or period.holds(span.start, span.end))
        self._has_learned |= learn
        if self._plugin is not None:
            answer = _overlaid(answer, self._plugin.observe(frozen.pane.sketch, span, learn=learn))
        verdicts = {
            rule.name: judge(rule, expectation, answer.result, span, learn=learn)
            for rule, expectation in self._rules.items()
        }
        if period and period.is_over(span.end):
            answer = _overlaid(answer, Answer({}, self._never_ready()))
        return answer, verdicts

    def memory(self) -> int:
        rules = sum(expectation.memory() for expectation in self._rules.values())
        return rules + (0 if self._plugin is None else int(self._plugin.memory()))

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._plugin = None if self._plugin is None else self._plugin.copy()
        twin._rules = {rule: expectation.copy() for rule, expectation in self._rules.items()}
        return twin

    def serialize(self) -> State:
        return {
            "last_data": self.last_data,
            "windows": [self._windows, self._windows_to_last_data],
            "has_learned": self._has_learned,
            "plugin": None if self._plugin is None else self._plugin.serialize(),
            "rules": {rule.name: {rule.field: e.serialize()} for rule, e in self._rules.items()},
        }

    def restore(self, saved: State) -> Self:
        self.last_data, self._has_learned = saved["last_data"], saved["has_learned"]
        self._windows, self._windows_to_last_data = saved["windows"]
        if self._plugin is not None and saved["plugin"] is not None:
            self._plugin.restore(saved["plugin"])
        for rule, expectation in self._rules.items():  # A new rule, or a new field, starts empty.
            if record := saved.get("rules", {}).get(rule.name, {}).get(rule.field):
                expectation.restore(record)
        return self

    def _never_ready(self) -> list[str]:
        """Once a frozen baseline's period is over, what has learned too little stays blind."""
        if not self._has_learned:
            return [f"its baseline learned nothing in the period of `baseline`; {_CHOOSE_AGAIN}"]
        return [
            f"alerts.{rule.name} cannot fire: it learned {expectation.learned} of the {WARM_UP} "
            f"numbers that it needs in the period of `baseline`; {_CHOOSE_AGAIN}"
            for rule, expectation in self._rules.items()
            if expectation.learned < WARM_UP
        ]


def _span(frozen: FrozenSketch) -> WindowSpan:
    window = frozen.spec.window
    assert window is not None and frozen.span is not None
    start, end = frozen.span
    return WindowSpan(start, end, window.step_ms, frozen.final, utc_offset(start, window.time_zone))


def _overlaid(answer: Answer, top: Answer) -> Answer:
    return Answer({**answer.result, **top.result}, [*answer.warnings, *top.warnings])
