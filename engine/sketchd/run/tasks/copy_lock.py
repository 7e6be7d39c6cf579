"""Makes estimates and snapshots take turns at holding a copy of a large state."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: A smaller copy costs too little memory to be worth a wait.
LARGE_BYTES = 64 * 2**20


def time_to_copy(size: int) -> float:
    """Seconds to allow on a starved machine. A copy that came too late would outlast its turn."""
    return size / 20e6


class CopyLock:
    """An emitter and the checkpointer get it in the order in which they asked.

    It saves memory and guards no data, so a thread that has waited too long goes on without it.
    """

    def __init__(self) -> None:
        self._queue: deque[object] = deque()

    @contextmanager
    def held(self, patience: float, pause: Callable[[], object]) -> Iterator[None]:
        """Waits for at most `patience` seconds, by calling `pause`, which may raise."""
        ticket, deadline = object(), time.monotonic() + patience
        self._queue.append(ticket)
        try:
            while self._queue[0] is not ticket and time.monotonic() < deadline:
                pause()
            yield
        finally:
            self._queue.remove(ticket)
