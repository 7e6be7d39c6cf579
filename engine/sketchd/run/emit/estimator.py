"""Turns cuts into estimates, and publishes them."""

import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from threading import Lock

import msgspec
import numpy as np

from sketchd.api.answer import Answer
from sketchd.config import SketchSpec
from sketchd.errors import LogChangedError, SketchdError
from sketchd.log import nest
from sketchd.output.estimate import VERSION, Estimate, Sink, encode, timestamp
from sketchd.run.emit.replay import solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import Status
from sketchd.run.tasks.task import explain
from sketchd.state.frozen import FrozenSketch
from sketchd.state.pane import Pane

log = logging.getLogger(__name__)


class Reporter:
    def __init__(self, source: StreamReader, sinks: Sequence[Sink], status: Status) -> None:
        self._source, self._sinks, self._status = source, sinks, status
        # For each sketch: its groups' last answers, and those of its last final window.
        self._previous: dict[str, dict[str | None, Answer]] = {name: {} for name in status.sketches}
        self._finals: dict[str, dict[object, Answer]] = {name: {} for name in status.sketches}
        self._final_until = dict.fromkeys(status.sketches, -1.0)
        self._in_order = {name: Lock() for name in status.sketches}

    def estimate(self, cuts: Sequence[FrozenSketch]) -> list[Estimate]:
        """An estimate for each cut, but none for one whose replay was not to be trusted."""
        known = {
            cut.earlier: answer
            for cut in cuts
            if cut.earlier and (answer := self._finals[cut.spec.name].get(_identity(cut.earlier)))
        }
        needed = [*cuts, *(cut.earlier for cut in cuts if cut.earlier and cut.earlier not in known)]
        outcomes = {**known, **solve(needed, self._source, self._status)}
        estimates, answers, errors = [], {}, {}
        for cut in cuts:
            try:
                answers[cut] = answer = self._complete(cut, outcomes)
                estimates.append(_encodable(_estimate(cut, answer)))
            except Exception as error:
                errors[cut.spec.name] = error
                if not isinstance(error, LogChangedError):
                    estimates += _without_result(cut, explain(error))
        for name in {cut.spec.name for cut in cuts}:
            own = {cut: answer for cut, answer in answers.items() if cut.spec.name == name}
            self._previous[name] = {cut.group: answer for cut, answer in own.items()}
            if finals := {_identity(cut): answer for cut, answer in own.items() if cut.final}:
                self._finals[name] = finals
            self._note(name, errors.get(name))
        return estimates

    def report(self, cuts: Sequence[FrozenSketch]) -> None:
        for estimate in self.estimate(cuts):
            self.publish(estimate)

    def publish(self, estimate: Estimate) -> None:
        """Stamp it with the time and send it, unless its window has since become final."""
        name, window = estimate["sketch"], estimate["window"]
        with self._in_order[name]:
            if window:
                end = datetime.fromisoformat(window["end"]).timestamp()
                if window["final"]:
                    self._final_until[name] = end
                elif end <= self._final_until[name]:
                    return
            stamped: Estimate = {**estimate, "time": timestamp(1000 * time.time())}
            for sink in self._sinks:
                sink.publish(stamped)

    def publish_trouble(self, spec: SketchSpec, trouble: str) -> None:
        """Say on the output that a sketch has no result to give."""
        status = self._status.sketches[spec.name]
        empty = Pane(spec.recipe.build(), status.updates)
        cut = FrozenSketch(spec, empty, status.offsets, status.rejected, status.late, 0, [trouble])
        for estimate in _without_result(cut, trouble):
            self.publish(estimate)

    def _complete(
        self, cut: FrozenSketch, outcomes: dict[FrozenSketch, Answer | Exception]
    ) -> Answer:
        answer, sketch = outcomes[cut], cut.pane.sketch
        if isinstance(answer, Exception):
            raise answer
        if previous := self._previous[cut.spec.name].get(cut.group):
            answer = sketch.align(answer, previous)
        if cut.earlier and isinstance(earlier := outcomes[cut.earlier], Answer):
            change = sketch.change(answer, cut.earlier.pane.sketch, earlier)
            answer = Answer({**answer.result, "change": change}, answer.warnings)
        return answer

    def _note(self, name: str, error: Exception | None) -> None:
        status, reason = self._status.sketches[name], error and explain(error)
        if reason and not status.estimate_error:
            log.error(
                "%s: %s", name, reason, exc_info=None if isinstance(error, SketchdError) else error
            )
        status.estimate_error = reason or None


def _identity(cut: FrozenSketch) -> object:
    return cut.group, cut.span, cut.pane.updates


def _encodable(estimate: Estimate) -> Estimate:
    """Raises here what would otherwise be raised in a sink, and stop every sketch."""

    def skip_array(value: object) -> None:
        if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU"):
            encode(value)

    msgspec.json.encode(estimate, enc_hook=skip_array)
    return estimate


def _without_result(cut: FrozenSketch, error: str) -> list[Estimate]:
    with suppress(Exception):  # If even `guarantee` fails, the log and the status must do.
        return [_encodable({**_estimate(cut, None), "error": error})]
    return []


def _estimate(cut: FrozenSketch, answer: Answer | None) -> Estimate:
    spec = cut.spec
    estimate: Estimate = {
        "version": VERSION,
        "sketch": spec.name,
        "plugin": spec.recipe.type.plugin,
        "method": spec.recipe.type.method,
        "time": "",
        "offsets": nest(cut.offsets),
        "window": None,
        "updates": cut.pane.updates,
        "rejected": cut.rejected,
        "memory_bytes": int(cut.memory),
        "guarantee": asdict(cut.pane.sketch.guarantee()),
        "warnings": [*(answer.warnings if answer else ()), *cut.warnings],
        "result": answer.result if answer else None,
    }
    if cut.group is not None:
        estimate["group"] = cut.group
    if spec.window and cut.span:
        start, end = map(timestamp, cut.span)
        estimate["window"], estimate["late"] = (
            {"start": start, "end": end, "final": cut.final},
            cut.late,
        )
    return estimate
