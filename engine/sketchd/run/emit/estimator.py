"""Turns frozen sketches into estimates, and publishes them to the sinks."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime

import msgspec
import numpy as np

from sketchd.api.answer import Answer
from sketchd.config import SketchSpec
from sketchd.errors import LogChangedError, SketchdError, explain
from sketchd.log import Offsets, flatten, nest
from sketchd.output.estimate import VERSION, Estimate, Sink, encode, timestamp
from sketchd.run.emit.replay import Outcomes, solve
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.frozen import FrozenSketch
from sketchd.state.pane import Pane

log = logging.getLogger(__name__)


class Estimator:
    """What one sketch's estimates remember of each other. One thread at a time owns it.

    Args:
        spec: The sketch's config.
        status: Gets `estimate_error` and `replay_progress`.
        sinks: Get each estimate, in this order.
    """

    def __init__(self, spec: SketchSpec, status: SketchStatus, sinks: Sequence[Sink]) -> None:
        self.spec, self.status, self._sinks = spec, status, sinks
        #: Each group's last answer, which the next one is aligned with.
        self._previous: dict[str | None, Answer] = {}
        #: The last final window's answers, which the next window's `change` needs again.
        self._final_answers: dict[object, Answer] = {}
        #: The end of the last final window, in epoch seconds, and its offsets.
        self._final_until = -1.0
        self._final_offsets: Offsets = {}

    def known_answer(self, frozen: FrozenSketch) -> Answer | None:
        return self._final_answers.get(_window_key(frozen))

    def estimates(self, sketches: Sequence[FrozenSketch], outcomes: Outcomes) -> list[Estimate]:
        """One for each frozen sketch, but none where the replay did not match the first pass."""
        estimates, answers, failure = [], {}, None
        for frozen in sketches:
            try:
                answers[frozen] = answer = self._answer(frozen, outcomes)
                estimates.append(_encodable(_estimate(frozen, answer)))
            except Exception as error:
                failure = error
                if not isinstance(error, LogChangedError):
                    estimates += _without_result(frozen, explain(error))
        self._previous = {frozen.group: answer for frozen, answer in answers.items()}
        if finals := {_window_key(f): answer for f, answer in answers.items() if f.final}:
            self._final_answers = finals
        self._report(failure)
        return estimates

    def publish(self, estimate: Estimate) -> None:
        """Stamp it with the time and send it, unless its window has since become final."""
        if window := estimate["window"]:
            end = datetime.fromisoformat(window["end"]).timestamp()
            offsets = flatten(estimate["offsets"])
            if window["final"]:
                self._final_until, self._final_offsets = end, offsets
            elif end <= self._final_until and all(
                offset <= self._final_offsets.get(p, 0) for p, offset in offsets.items()
            ):  # With newer data than the final one, it has been opened again.
                return
        stamped: Estimate = {**estimate, "time": timestamp(1000 * time.time())}
        for sink in self._sinks:
            sink.publish(stamped)

    def publish_error(self, error: str) -> None:
        """Say on the output that the sketch has no result to give."""
        spec, status = self.spec, self.status
        empty = Pane(spec.recipe.build(), status.updates)
        frozen = FrozenSketch(spec, empty, status.offsets, status.rejected, status.late, 0, [error])
        for estimate in _without_result(frozen, error):
            self.publish(estimate)

    def _answer(self, frozen: FrozenSketch, outcomes: Outcomes) -> Answer:
        answer, sketch = outcomes[frozen], frozen.pane.sketch
        if isinstance(answer, Exception):
            raise answer
        if previous := self._previous.get(frozen.group):
            answer = sketch.align(answer, previous)
        if frozen.earlier and isinstance(earlier := outcomes[frozen.earlier], Answer):
            change = sketch.change(answer, frozen.earlier.pane.sketch, earlier)
            answer = Answer({**answer.result, "change": change}, answer.warnings)
        return answer

    def _report(self, error: Exception | None) -> None:
        reason = error and explain(error)
        if reason and not self.status.estimate_error:
            trace = None if isinstance(error, SketchdError) else error
            log.error("%s: %s", self.spec.name, reason, exc_info=trace)
        self.status.estimate_error = reason or None


def estimate_all(
    sketches: Sequence[FrozenSketch], estimators: Mapping[str, Estimator], reader: StreamReader
) -> list[Estimate]:
    """Estimates for the frozen sketches. Those that need further passes share each read."""
    earlier = [frozen.earlier for frozen in sketches if frozen.earlier]
    known = {f: answer for f in earlier if (answer := estimators[f.spec.name].known_answer(f))}
    needed = [*sketches, *(frozen for frozen in earlier if frozen not in known)]
    statuses = {name: estimator.status for name, estimator in estimators.items()}
    outcomes = {**known, **solve(needed, reader, statuses)}
    estimates = []
    for name in dict.fromkeys(frozen.spec.name for frozen in sketches):
        own = [frozen for frozen in sketches if frozen.spec.name == name]
        estimates += estimators[name].estimates(own, outcomes)
    return estimates


def _window_key(frozen: FrozenSketch) -> object:
    """Equal for two copies of a window, unless late updates came between them."""
    return frozen.group, frozen.span, frozen.pane.updates


def _encodable(estimate: Estimate) -> Estimate:
    """Fail here, where it costs one estimate. In a sink the same error would stop the engine."""

    def skip_array(value: object) -> None:
        if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU"):
            encode(value)

    msgspec.json.encode(estimate, enc_hook=skip_array)
    return estimate


def _without_result(frozen: FrozenSketch, error: str) -> list[Estimate]:
    with suppress(Exception):  # If even `guarantee` fails, only the log and the status say so.
        return [_encodable({**_estimate(frozen, None), "error": error})]
    return []


def _estimate(frozen: FrozenSketch, answer: Answer | None) -> Estimate:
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
        "guarantee": asdict(frozen.pane.sketch.guarantee()),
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
