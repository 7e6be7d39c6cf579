"""The queue through which other threads reach a sketch's task, and the only way to its state."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from threading import Condition, Event
from typing import Any, NamedTuple, TypeVar

from sketchd.decode.decoded import DecodedRange
from sketchd.errors import Stopped
from sketchd.log import Offsets
from sketchd.state.sketch_state import SketchState

T = TypeVar("T")

#: A range of offsets to add to a sketch: decoded messages, or a worker's sketch of them.
Increment = DecodedRange | SketchState

_MAX_UPDATES, _MAX_INCREMENTS = 1_000_000, 256
#: Seconds after which a call overtakes queued increments, so that a slow sketch still answers.
_OVERDUE = 1.0


def offset_range(increment: Increment) -> tuple[Offsets, Offsets]:
    if isinstance(increment, DecodedRange):
        return increment.start, increment.end
    return increment.origin, increment.offsets


class Call(NamedTuple):
    """A function to run on the task's thread, with its state."""

    function: Callable[[SketchState], Any]
    future: Future[Any]
    submitted_at: float


class Mailbox:
    """Increments and calls, in order. Increments are bounded; calls never block the caller."""

    def __init__(self) -> None:
        self._items: deque[Increment | Call] = deque()
        #: Offsets up to which increments were skipped, so the task must read for itself.
        self._skipped_to: Offsets = {}
        self._is_waiting = self._is_closed = False
        self._changed = Condition()

    @property
    def is_empty(self) -> bool:
        return not (self._items or self._skipped_to)

    @property
    def is_idle(self) -> bool:
        """Whether the task is waiting for work."""
        return self._is_waiting and self.is_empty

    @property
    def has_skipped(self) -> bool:
        return bool(self._skipped_to)

    # For other threads.

    def offer(self, increment: Increment, timeout: float) -> bool:
        """Queue an increment, if there is room within `timeout` seconds."""
        with self._changed:
            if has_room := self._changed.wait_for(self._has_room, timeout):
                self._append(increment)
            return has_room

    def skip_to(self, offsets: Offsets) -> None:
        with self._changed:
            for partition, offset in offsets.items():
                self._skipped_to[partition] = max(offset, self._skipped_to.get(partition, 0))
            self._changed.notify_all()

    def submit(self, function: Callable[[SketchState], T]) -> Future[T]:
        """Queue a call. Its future is cancelled if the task has failed or ended."""
        future: Future[T] = Future()
        with self._changed:
            # Drop cancelled calls, so that a stuck sketch's queue stays bounded.
            self._items = deque(
                i for i in self._items if not (isinstance(i, Call) and i.future.cancelled())
            )
            self._append(Call(function, future, time.monotonic()))
        return future

    def wait_until_idle(self, stop: Event) -> None:
        with self._changed:
            while not self._changed.wait_for(lambda: self.is_idle or self._is_closed, 0.2):
                if stop.is_set():
                    raise Stopped

    def close(self) -> None:
        """Discard what is queued, and all that comes later."""
        with self._changed:
            self._is_closed = True
            while self._items:
                _discard(self._items.popleft())
            self._changed.notify_all()

    # For the task's thread.

    def take(self) -> Increment | Call | Offsets | None:
        """The next item; else offsets to read up to; or None once the mailbox is closed."""
        with self._changed:
            self._is_waiting = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_closed or not self.is_empty)
            self._is_waiting = False
            if self._is_closed:
                return None
            if self._items:
                self._changed.notify_all()
                return self._items.popleft()
            offsets, self._skipped_to = self._skipped_to, {}
            return offsets

    def has_overdue_call(self) -> bool:
        due = time.monotonic() - _OVERDUE
        with self._changed:
            return any(isinstance(item, Call) and item.submitted_at < due for item in self._items)

    def take_calls(self, *, drop_increments: bool) -> list[Call]:
        """Every queued call, ahead of the increments before it."""
        with self._changed:
            calls = [item for item in self._items if isinstance(item, Call)]
            rest = (item for item in self._items if not isinstance(item, Call))
            self._items = deque(() if drop_increments else rest)
        return calls

    def _append(self, item: Increment | Call) -> None:
        if self._is_closed:
            _discard(item)
        else:
            self._items.append(item)
            self._changed.notify_all()

    def _has_room(self) -> bool:
        sizes = [
            len(item) if isinstance(item, DecodedRange) else _MAX_UPDATES // 2
            for item in self._items
            if not isinstance(item, Call)
        ]
        return len(sizes) < _MAX_INCREMENTS and sum(sizes) < _MAX_UPDATES


def _discard(item: Increment | Call) -> None:
    if isinstance(item, Call):
        item.future.cancel()
        item.future.set_running_or_notify_cancel()  # `cancel` alone does not wake `futures.wait`.
