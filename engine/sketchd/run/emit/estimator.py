"""Turns frozen sketches into estimates, and publishes them to the sinks."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import islice

import msgspec
import numpy as np

from sketchd.api.answer import Answer
from sketchd.baselines.fold import Baselines
from sketchd.baselines.group import GroupBaseline
from sketchd.config import SketchSpec
from sketchd.errors import LogChangedError, SketchdError, explain
from sketchd.log import Offsets, flatten, nest
from sketchd.output.estimate import VERSION, Estimate, Sink, encode, publish_all, timestamp
from sketchd.run.emit.replay import Outcomes, solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.frozen import FinalWindows, FrozenSketch
from sketchd.state.pane import Pane

log = logging.getLogger(__name__)

#: The most estimates that go to the sinks together.
_FLUSH = 512


class Estimator:
    """What one sketch's estimates remember of each other. One thread at a time owns it.

    Args:
        spec: The sketch's config.
        status: Gets `estimate_error` and `replay_progress`.
        sinks: Get each estimate, in this order.
        baselines: The recovered ones, if the sketch has any. It folds a copy of them.
    """

    def __init__(
        self,
        spec: SketchSpec,
        status: SketchStatus,
        sinks: Sequence[Sink],
        baselines: Baselines | None = None,
    ) -> None:
        self.spec, self.status, self._sinks = spec, status, sinks
        self.baselines = baselines and baselines.copy()
        #: Each group's last answer, which the next one is aligned with.
        self._previous: dict[str | None, Answer] = {}
        #: The last final window's answers, which the next window's `change` needs again.
        self._final_answers: dict[object, Answer] = {}
        #: The end of the last final window, in epoch seconds, and its offsets.
        self._final_until = -1.0
        self._final_offsets: Offsets = {}

    def known_answer(self, frozen: FrozenSketch) -> Answer | None:
        return self._final_answers.get(_window_key(frozen))

    def estimates(
        self, windows: Iterable[tuple[FrozenSketch, GroupBaseline | None]], outcomes: Outcomes
    ) -> Iterator[Estimate]:
        """One for each frozen sketch, but none where the replay did not match the first pass.

        A window that comes with a baseline is folded into it.
        """
        groups = set()
        failure: Exception | None = None
        for frozen, baseline in windows:
            groups.add(frozen.group)
            try:
                found = [self._estimate(frozen, baseline, self._answer(frozen, outcomes))]
            except LogChangedError as error:
                failure, found = error, []
            except Exception as error:
                failure, found = error, _without_result(frozen, explain(error))
            yield from found
        if groups:
            self._previous = {g: answer for g, answer in self._previous.items() if g in groups}
            self._report(failure)

    def publish_final(self, final: FinalWindows, reader: StreamReader) -> None:
        """Estimate the windows in order, fold them into the baselines, and send them."""
        outcomes = _solve(final.windows, {self.spec.name: self}, reader)
        estimates = self.estimates(self._in_order(final, outcomes, reader), outcomes)
        while some := list(islice(estimates, _FLUSH)):
            self._final_until, self._final_offsets = _end(some[-1]), flatten(some[-1]["offsets"])
            self._send(some)
        self._final_answers = {
            _window_key(frozen): answer
            for frozen in final.windows
            if frozen.span == final.windows[-1].span
            and isinstance(answer := outcomes[frozen], Answer)
        }

    def publish(self, *estimates: Estimate) -> None:
        """Send ones that are not final, unless their window has since become so."""
        if current := [estimate for estimate in estimates if not self._is_superseded(estimate)]:
            self._send(current)

    def publish_error(self, error: str) -> None:
        """Say on the output that the sketch has no result to give."""
        spec, status = self.spec, self.status
        empty = Pane(spec.recipe.build(), status.updates)
        frozen = FrozenSketch(spec, empty, status.offsets, status.rejected, status.late, 0, [error])
        for estimate in _without_result(frozen, error):
            self.publish(estimate)

    def _is_superseded(self, estimate: Estimate) -> bool:
        if not estimate["window"] or _end(estimate) > self._final_until:
            return False
        # With newer data than the final one, its window has been opened again.
        offsets = flatten(estimate["offsets"]).items()
        return all(offset <= self._final_offsets.get(p, 0) for p, offset in offsets)

    def _in_order(
        self, final: FinalWindows, outcomes: Outcomes, reader: StreamReader
    ) -> Iterator[tuple[FrozenSketch, GroupBaseline | None]]:
        """With baselines, empty windows come too. They share one outcome, lent to each in turn."""
        if not (self.baselines and final.blank):
            yield from ((frozen, None) for frozen in final.windows)
            return
        for frozen, baseline in self.baselines.advance(final):
            if frozen in outcomes:
                yield frozen, baseline
                continue
            if final.blank not in outcomes:
                outcomes |= _solve([final.blank], {self.spec.name: self}, reader)
            outcomes[frozen] = outcomes[final.blank]
            yield frozen, baseline
            del outcomes[frozen]

    def _send(self, estimates: list[Estimate]) -> None:
        now = timestamp(1000 * time.time())
        stamped: list[Estimate] = [{**estimate, "time": now} for estimate in estimates]
        for sink in self._sinks:
            publish_all(sink, stamped)

    def _answer(self, frozen: FrozenSketch, outcomes: Outcomes) -> Answer:
        answer, sketch = outcomes[frozen], frozen.pane.sketch
        if isinstance(answer, Exception):
            raise answer
        if previous := self._previous.pop(frozen.group, None):
            answer = sketch.align(answer, previous)
        if frozen.earlier and isinstance(earlier := outcomes[frozen.earlier], Answer):
            change = sketch.change(answer, frozen.earlier.pane.sketch, earlier)
            answer = Answer({**answer.result, "change": change}, answer.warnings)
        self._previous[frozen.group] = answer
        return answer

    def _estimate(
        self, frozen: FrozenSketch, baseline: GroupBaseline | None, answer: Answer
    ) -> Estimate:
        if not self.baselines:
            return _encodable(_message(frozen, answer))
        if baseline:
            answer, verdicts = baseline.observe(frozen, answer)
            estimate = _message(frozen, answer)
            if verdicts:
                estimate["unusual"] = verdicts
        else:
            estimate = _message(frozen, self.baselines.compare(frozen, answer))
        estimate["warnings"] += self.baselines.warnings()
        return _encodable(estimate)

    def _report(self, error: Exception | None) -> None:
        reason = error and explain(error)
        if reason and not self.status.estimate_error:
            trace = None if isinstance(error, SketchdError) else error
            log.error("%s: %s", self.spec.name, reason, exc_info=trace)
        self.status.estimate_error = reason or None


def estimate_all(
    sketches: Sequence[FrozenSketch], estimators: Mapping[str, Estimator], reader: StreamReader
) -> list[Estimate]:
    """Estimates for frozen sketches that are not final windows."""
    outcomes = _solve(sketches, estimators, reader)
    estimates: list[Estimate] = []
    for name in dict.fromkeys(frozen.spec.name for frozen in sketches):
        own = [(frozen, None) for frozen in sketches if frozen.spec.name == name]
        estimates += estimators[name].estimates(own, outcomes)
    return estimates


def _solve(
    sketches: Sequence[FrozenSketch], estimators: Mapping[str, Estimator], reader: StreamReader
) -> Outcomes:
    """For these and the windows before them, each once. Those that need passes share each read."""
    needed = {_window_key(frozen): frozen for frozen in sketches}
    earlier = [frozen.earlier for frozen in sketches if frozen.earlier]
    known = {f: answer for f in earlier if (answer := estimators[f.spec.name].known_answer(f))}
    same = {f: needed.setdefault(_window_key(f), f) for f in earlier if f not in known}
    statuses = {name: estimator.status for name, estimator in estimators.items()}
    solved = solve(list(needed.values()), reader, statuses)
    return {**known, **solved, **{frozen: solved[twin] for frozen, twin in same.items()}}


def _end(estimate: Estimate) -> float:
    assert estimate["window"] is not None
    return datetime.fromisoformat(estimate["window"]["end"]).timestamp()


def _window_key(frozen: FrozenSketch) -> object:
    """Equal for two copies of a window, unless late updates came between them."""
    return frozen.spec.name, frozen.group, frozen.span, frozen.pane.updates


def _encodable(estimate: Estimate) -> Estimate:
    """Fail here, where it costs one estimate. In a sink the same error would stop the engine."""

    def skip_array(value: object) -> None:
        if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU"):
            encode(value)

    msgspec.json.encode(estimate, enc_hook=skip_array)
    return estimate


def _without_result(frozen: FrozenSketch, error: str) -> list[Estimate]:
    with suppress(Exception):  # If even `guarantee` fails, only the log and the status say so.
        return [_encodable({**_message(frozen, None), "error": error})]
    return []


def _message(frozen: FrozenSketch, answer: Answer | None) -> Estimate:
    spec = frozen.spec
    estimate: Estimate = {
        "version": VERSION,
        "sketch": spec.name,
        "plugin": spec.recipe.type.plugin,
        "method": spec.recipe.type.method,
        "time": "",
        "offsets": nest(frozen.offsets),
        "window": None,
        "updates": frozen.pane.updates,
        "rejected": frozen.rejected,
        "memory_bytes": int(frozen.memory),
        "guarantee": dict(vars(frozen.pane.sketch.guarantee())),
        "warnings": [*(answer.warnings if answer else ()), *frozen.warnings],
        "result": answer.result if answer else None,
    }
    if frozen.group is not None:
        estimate["group"] = frozen.group
    if spec.window and frozen.span:
        start, end = map(timestamp, frozen.span)
        estimate["window"], estimate["late"] = (
            {"start": start, "end": end, "final": frozen.final},
            frozen.late,
        )
    return estimate
