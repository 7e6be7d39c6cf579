"""All the runners, fed and questioned together."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, wait
from threading import Event, Lock
from typing import Generic, TypeVar

from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.run.tasks.task import SketchTask, Step
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

T = TypeVar("T")

#: Seconds for which one sketch may keep the others waiting, before it is left to itself.
PATIENCE = 3.0


class Dispatcher:
    """With `in_step`, the slowest sketch sets the pace, as suits a job that waits for them all."""

    def __init__(self, runners: Iterable[SketchTask], stop: Event, *, in_step: bool) -> None:
        self.runners = {runner.spec.name: runner for runner in runners}
        self.stop, self._in_step = stop, in_step
        self._delays = dict.fromkeys(self.runners, 0.0)
        self._fed_at = time.monotonic()
        self._turn = Lock()

    def feed(self, steps: Mapping[str, Step]) -> None:
        """Give each named sketch its step. Questions come before all of them or after."""
        with self._turn:
            unhindered = time.monotonic() - self._fed_at
            for name, step in steps.items():
                self._delays[name] = max(0, self._delays[name] - unhindered)
                if not self._hand_over(self.runners[name], step):
                    self.runners[name].reach(
                        step.end if isinstance(step, DecodedRange) else step.offsets
                    )
            self._fed_at = time.monotonic()

    def ask(
        self, names: Iterable[str], question: Callable[[SketchState], T]
    ) -> dict[str, Future[T]]:
        # A feed that is waiting on a slow sketch keeps the turn; then offsets may differ a little.
        in_turn = self._turn.acquire(timeout=0.25)
        try:
            return {name: self.runners[name].call(question) for name in names}
        finally:
            if in_turn:
                self._turn.release()

    def settle(self) -> None:
        for runner in self.runners.values():
            runner.settle()

    def _hand_over(self, runner: SketchTask, step: Step) -> bool:
        name = runner.spec.name
        if runner.status.catching_up and not self._in_step:
            return runner.offer(step, 0)
        while True:
            started = time.monotonic()
            is_taken = runner.offer(step, 0.1)
            if not self._in_step and any(
                o.is_idle and o is not runner for o in self.runners.values()
            ):
                self._delays[name] += time.monotonic() - started
            if is_taken:
                return True
            if self.stop.is_set():
                raise Stopped
            if self._delays[name] > PATIENCE:
                log.warning("%s is holding up the other sketches, so it will read on its own", name)
                runner.status.catching_up, self._delays[name] = True, 0
                return False


class Question(Generic[T]):
    """One that is asked again and again. An answer that comes too late serves the next round."""

    def __init__(
        self, team: Dispatcher, names: Iterable[str], question: Callable[[SketchState], T]
    ) -> None:
        self._team, self._names, self._question = team, list(names), question
        self._late: dict[str, Future[T]] = {}

    def ask(self, patience: float, *, is_last: bool = False) -> dict[str, T]:
        """The answers that come in time. A sketch that has failed gives none.

        Only the last round goes on once the engine is stopping.
        """
        futures, answers = self._team.ask(self._names, self._question), {}
        deadline, is_waiting = time.monotonic() + patience, True
        while is_waiting:
            is_waiting = bool(wait(futures.values(), 0.1).not_done) and time.monotonic() < deadline
            if self._team.stop.is_set() and not is_last:
                raise Stopped
        for name, future in futures.items():
            earlier = self._late.pop(name, None)
            for candidate in filter(None, (earlier, future)):
                if candidate.done() and not candidate.cancelled() and not candidate.exception():
                    answers[name] = candidate.result()
            if earlier:
                earlier.cancel()
            if not future.done():
                self._late[name] = future
        return answers
