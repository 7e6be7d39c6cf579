"""Hands each increment to its sketch's task, and keeps the tasks at the same offsets."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from threading import Event, Lock
from typing import TypeVar

from sketchd.errors import Stopped
from sketchd.run.tasks.mailbox import Increment, offset_range
from sketchd.run.tasks.task import SketchTask
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

T = TypeVar("T")

#: Seconds for which one sketch may keep the others idle, before it must read for itself.
MAX_BACKPRESSURE = 3.0


class Dispatcher:
    """The ingest thread calls `dispatch`. Any thread may call `broadcast`.

    Args:
        tasks: One for each sketch.
        stop: Ends every wait.
        waits_for_slowest: Never leave a slow sketch behind, as suits a job that ends.
    """

    def __init__(self, tasks: Iterable[SketchTask], stop: Event, *, waits_for_slowest: bool):
        self.tasks = {task.spec.name: task for task in tasks}
        self.stop, self._waits_for_slowest = stop, waits_for_slowest
        #: Seconds for which each task has lately kept others idle.
        self._backpressure = dict.fromkeys(self.tasks, 0.0)
        #: Tasks that are not waited for, until their mailbox is empty again.
        self._left_behind: set[str] = set()
        self._dispatched_at = time.monotonic()
        #: Puts a broadcast before one dispatch's increments in every mailbox, or after them all.
        self._barrier = Lock()

    def dispatch(self, increments: Mapping[str, Increment]) -> None:
        with self._barrier:
            unblocked = time.monotonic() - self._dispatched_at
            for name, increment in increments.items():
                self._backpressure[name] = max(0, self._backpressure[name] - unblocked)
                if not self._enqueue(self.tasks[name], increment):
                    self.tasks[name].skip_to(offset_range(increment)[1])
            self._dispatched_at = time.monotonic()

    def broadcast(
        self, names: Iterable[str], function: Callable[[SketchState], T]
    ) -> dict[str, Future[T]]:
        """Run a function on each named sketch's state, at the same offsets where possible."""
        # Ingestion holds the lock while a sketch is slow. Go on after 250 ms, and accept
        # differing offsets: each state carries its own.
        is_aligned = self._barrier.acquire(timeout=0.25)
        try:
            return {name: self.tasks[name].mailbox.submit(function) for name in names}
        finally:
            if is_aligned:
                self._barrier.release()

    def drain(self) -> None:
        """Wait until every task has done all that it was given."""
        for task in self.tasks.values():
            task.mailbox.wait_until_idle(self.stop)

    def _enqueue(self, task: SketchTask, increment: Increment) -> bool:
        """False if the task's mailbox is full and the task is not to be waited for."""
        name, may_leave = task.spec.name, not self._waits_for_slowest
        start, end = offset_range(increment)
        if task.reads_itself and start == end:  # Skipping lets one read serve many deltas.
            return False
        if task.mailbox.is_idle:
            self._left_behind.discard(name)
        if may_leave and (name in self._left_behind or task.status.catching_up):
            return task.mailbox.offer(increment, 0)
        while True:
            started = time.monotonic()
            is_queued = task.mailbox.offer(increment, 0.1)
            if may_leave and any(t.mailbox.is_idle for t in self.tasks.values() if t is not task):
                self._backpressure[name] += time.monotonic() - started
            if is_queued:
                return True
            if self.stop.is_set():
                raise Stopped
            if self._backpressure[name] > MAX_BACKPRESSURE:
                log.warning("%s is holding up the other sketches, so it will read on its own", name)
                self._left_behind.add(name)
                self._backpressure[name] = 0
                return False
