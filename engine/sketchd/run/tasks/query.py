"""How the checkpointer and the emitters get copies of state from the tasks."""

import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

from sketchd.errors import Stopped
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.state.sketch_state import SketchState

T = TypeVar("T")


def _wait_briefly(futures: Collection[Future[Any]]) -> None:
    wait(futures, 0.1)


class StateQuery(Generic[T]):
    """A function that is run on some sketches' states again and again, from one thread.

    A result that comes after its timeout serves the next run, so a slow sketch still gives some.

    Args:
        dispatcher: Reaches the tasks.
        names: The sketches to ask.
        function: Runs on each task's thread. It must return a copy, never the state itself.
        pause: Waits a short while for results, and may do other work meanwhile.
    """

    def __init__(
        self,
        dispatcher: Dispatcher,
        names: Iterable[str],
        function: Callable[[SketchState], T],
        pause: Callable[[Collection[Future[Any]]], None] = _wait_briefly,
    ) -> None:
        self._dispatcher, self._names = dispatcher, list(names)
        self._function, self._pause = function, pause
        self._timed_out: dict[str, Future[T]] = {}

    def run(self, timeout: float, *, is_last: bool = False) -> dict[str, T]:
        """The results that come within `timeout` seconds. A sketch that has failed gives none.

        After a stop it raises `Stopped`, unless it `is_last`.
        """
        for earlier in self._timed_out.values():
            earlier.cancel()  # If it is still queued, or the task would make two copies at once.
        futures, results = self._dispatcher.broadcast(self._names, self._function), {}
        deadline, is_waiting = time.monotonic() + timeout, True
        while is_waiting:
            self._pause(futures.values())
            is_waiting = not all(f.done() for f in futures.values()) and time.monotonic() < deadline
            if self._dispatcher.stop.is_set() and not is_last:
                raise Stopped
        for name, future in futures.items():
            for candidate in filter(None, (self._timed_out.pop(name, None), future)):
                if candidate.done() and not candidate.cancelled() and not candidate.exception():
                    results[name] = candidate.result()
            if not future.done():
                self._timed_out[name] = future
        return results
