"""The engine's background threads, and the schedule of periodic work."""

import math
import time
from collections.abc import Callable
from threading import Event, Thread

from sketchd.errors import Stopped


class Schedule:
    """When periodic work is next due.

    Args:
        seconds: The period.
        rest: After a slow run, wait at least this many times as long as it took.
        first: The longest wait for the first run.
    """

    def __init__(self, seconds: float, rest: float = 0, first: float = math.inf) -> None:
        self._seconds, self._rest = seconds, rest
        self._due = time.monotonic() + min(seconds, first)

    @property
    def remaining(self) -> float:
        return max(0, self._due - time.monotonic())

    def run_if_due(self, work: Callable[[], object]) -> None:
        if not self.remaining:
            started = time.monotonic()
            work()
            took = time.monotonic() - started
            self._due = started + max(self._seconds, (1 + self._rest) * took)


class ThreadSupervisor:
    """Starts threads. If one raises, it keeps the exception in `error` and sets `stop`.

    The threads are daemons, so that one stuck in a plugin or on the network cannot block the exit.
    """

    def __init__(self, stop: Event) -> None:
        self._stop = stop
        self.error: BaseException | None = None

    def start(self, name: str, work: Callable[[], object]) -> Thread:
        def guarded() -> None:
            try:
                work()
            except Stopped:
                pass
            except BaseException as error:
                if not self._stop.is_set():  # After a stop, errors come from closed clients.
                    self.error = error
                self._stop.set()

        thread = Thread(target=guarded, name=f"sketchd-{name}", daemon=True)
        thread.start()
        return thread

    def every(self, name: str, seconds: float, work: Callable[[], object]) -> None:
        def repeat() -> None:
            schedule = Schedule(seconds)
            while not self._stop.wait(schedule.remaining):
                schedule.run_if_due(work)

        self.start(name, repeat)
