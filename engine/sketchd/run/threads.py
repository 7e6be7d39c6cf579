"""Background threads that stop together, and take the engine down if one breaks."""

import time
from collections.abc import Callable
from threading import Event, Thread

from sketchd.errors import Stopped


class ThreadSupervisor:
    """The threads are daemons: one stuck in a plugin or on the network must not block the exit."""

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
                if not self._stop.is_set():  # Later errors come of closing what was in use.
                    self.error = error
                self._stop.set()

        thread = Thread(target=guarded, name=f"sketchd-{name}", daemon=True)
        thread.start()
        return thread

    def every(self, name: str, seconds: float, work: Callable[[], object], rest: float = 0) -> None:
        """Repeat work. After a long round it waits at least `rest` times as long."""

        def repeat() -> None:
            delay = seconds
            while not self._stop.wait(delay):
                started = time.monotonic()
                work()
                took = time.monotonic() - started
                delay = max(seconds - took, rest * took)

        self.start(name, repeat)
