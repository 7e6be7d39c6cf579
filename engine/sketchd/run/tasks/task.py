"""One sketch on a thread of its own, so that a slow or broken plugin holds up no other."""

import logging
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from threading import Condition
from typing import Any, NamedTuple, TypeVar

from sketchd.api.spare import LARGE
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import LogChangedError, SketchdError, Stopped
from sketchd.log import Offsets, describe
from sketchd.progress import Progress
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

T = TypeVar("T")
#: A range of offsets to add: decoded messages, or a worker's sketch of them.
Step = DecodedRange | SketchState

_INBOX_UPDATES, _INBOX_STEPS = 1_000_000, 256
#: Seconds after which a call goes ahead of queued steps, or a slow sketch would never answer.
_OVERDUE = 1.0


class Call(NamedTuple):
    function: Callable[[SketchState], Any]
    future: Future[Any]
    made_at: float


class SketchTask:
    """Owns a tally, and adds each offset to it exactly once.

    A step is added only if it starts at the tally's offsets. Whatever else lies between them and
    the last step offered, the runner reads from the log for itself. That one rule serves a new
    sketch, one that was too slow to be waited for, one restored from before it failed, and a
    reducer whose deltas do not join.
    """

    def __init__(
        self,
        tally: SketchState,
        source: StreamReader,
        status: SketchStatus,
        max_memory: int,
        after_step: Callable[[SketchState], None],
        on_own_read: Callable[[DecodedRange], None],
    ) -> None:
        self.spec, self.status = tally.spec, status
        self._tally, self._source, self._max_memory = tally, source, max_memory
        self._after_step, self._on_own_read = after_step, on_own_read
        self._inbox: deque[Step | Call] = deque()
        self._target: Offsets = {}
        self._changed = Condition()
        self.is_idle = self._is_closed = False
        self._update_status()

    def offer(self, step: Step, patience: float) -> bool:
        """Queue a step, if there is room within `patience` seconds."""
        with self._changed:
            if not self._changed.wait_for(self._has_room, patience):
                return False
            if not self.status.failure:
                self._inbox.append(step)
                self._changed.notify_all()
            return True

    def reach(self, offsets: Offsets) -> None:
        """Have the runner get to these offsets by itself."""
        with self._changed:
            for partition, offset in offsets.items():
                if partition.topic in self.spec.topics:
                    self._target[partition] = max(offset, self._target.get(partition, 0))
            self._changed.notify_all()

    def call(self, function: Callable[[SketchState], T]) -> Future[T]:
        """Run a function on the runner's thread, after the queued steps unless they take long.

        The future is cancelled if the sketch has failed: a half-updated tally is shown to no one.
        """
        future: Future[T] = Future()
        with self._changed:
            if self.status.failure:
                _cancel(future)
            else:
                # Those given up on would pile up behind an update that never ends.
                self._inbox = deque(
                    i for i in self._inbox if not (isinstance(i, Call) and i.future.cancelled())
                )
                self._inbox.append(Call(function, future, time.monotonic()))
                self._changed.notify_all()
        return future

    def settle(self) -> None:
        """Wait until all that was offered is added."""
        with self._changed:
            while not (self.status.failure or (self.is_idle and not self._has_work())):
                if self._source.stop.is_set():
                    raise Stopped
                self._changed.wait(0.2)

    def close(self) -> None:
        """Have `run` return, so that the tally's memory is freed."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def run(self) -> None:
        try:
            while not self._is_closed:
                item = self._next()
                # Once stopping, reads end at once, but the last snapshot's call must be served.
                with suppress(Stopped):
                    if isinstance(item, Call):
                        self._serve(item)
                    elif isinstance(item, dict):
                        self._catch_up(item)
                    else:
                        self._take(item)
                        if self._has_overdue_call():
                            self._serve_waiting_calls()
        except Exception as error:
            self._fail(error)

    def _next(self) -> Step | Call | Offsets:
        with self._changed:
            self.is_idle = True
            if not self._has_work():
                self.status.catching_up = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._has_work() or self._is_closed)
            self.is_idle = False
            self._changed.notify_all()
            return self._inbox.popleft() if self._inbox else dict(self._target)

    def _has_work(self) -> bool:
        return bool(self._inbox or (self._missing(self._target) and not self._source.stop.is_set()))

    def _has_room(self) -> bool:
        sizes = [
            len(i) if isinstance(i, DecodedRange) else _INBOX_UPDATES // 2
            for i in self._inbox
            if not isinstance(i, Call)
        ]
        return len(sizes) < _INBOX_STEPS and sum(sizes) < _INBOX_UPDATES

    def _has_overdue_call(self) -> bool:
        due = time.monotonic() - _OVERDUE
        with self._changed:
            return any(isinstance(item, Call) and item.made_at < due for item in self._inbox)

    def _missing(self, target: Offsets) -> Offsets:
        return {p: offset for p, offset in target.items() if self._tally.offsets.get(p, 0) < offset}

    def _take(self, step: Step) -> None:
        start, end = (
            (step.start, step.end)
            if isinstance(step, DecodedRange)
            else (step.origin, step.offsets)
        )
        self._catch_up(start)
        if all(self._tally.offsets.get(p, 0) == offset for p, offset in start.items()):
            self._add(step)
        else:
            self._catch_up(end)

    def _catch_up(self, target: Offsets) -> None:
        if not (end := self._missing(target)):
            return
        if self._source.stop.is_set():
            raise Stopped
        start = {partition: self._tally.offsets.get(partition, 0) for partition in end}
        if not self.status.catching_up:
            log.info("%s: catching up on %s", self.spec.name, describe(start, end))
            self.status.catching_up = True
        progress = Progress(f"{self.spec.name}: catching up")
        done, total = 0, sum(end[p] - start[p] for p in end)
        with closing(self._source.log.read(start, end)) as pieces:
            for messages in pieces:
                chunk = self._source.decode(messages, self.spec.views)
                self._on_own_read(chunk)
                self._add(chunk)
                progress.report(done := done + messages.end - messages.start, total)
                self._serve_waiting_calls()
        if self._missing(end):
            raise LogChangedError(f"the log ends before {describe(self._tally.offsets, end)}")

    def _add(self, step: Step) -> None:
        tally = self._tally
        self.status.busy_since = time.monotonic()
        if isinstance(step, DecodedRange):
            tally.take(step)
        else:
            tally.absorb(step)
            tally.offsets.update(step.offsets)
        self.status.busy_since = None
        self._after_step(tally)
        self._update_status()
        if self.status.memory_bytes > self._max_memory:
            raise SketchdError(
                f"its state has reached {self.status.memory_bytes:,} bytes, over "
                "limits.sketch_memory; raise the limit or eps"
            )

    def _serve_waiting_calls(self) -> None:
        with self._changed:
            calls = [item for item in self._inbox if isinstance(item, Call)]
            self._inbox = deque(item for item in self._inbox if not isinstance(item, Call))
            if self._source.stop.is_set():  # The last snapshot is waiting; the log keeps these.
                self._inbox.clear()
        for call in calls:
            with suppress(Stopped):
                self._serve(call)

    def _serve(self, call: Call) -> None:
        if call.future.set_running_or_notify_cancel():
            try:
                call.future.set_result(call.function(self._tally))
            except BaseException as error:
                call.future.set_exception(error)
                raise

    def _update_status(self) -> None:
        status, counts = self.status, self._tally.counts
        status.updates, status.rejected, status.late = (
            counts["updates"],
            counts["rejected"],
            counts["late"],
        )
        if (memory := self._tally.memory()) != status.memory_bytes:
            status.large_arrays = self._tally.large_arrays() if memory >= LARGE else []
            status.cut_arrays = self._tally.cut_arrays() if memory >= LARGE else []
        status.memory_bytes, status.offsets = memory, dict(self._tally.offsets)

    def _fail(self, error: Exception) -> None:
        reason = explain(error)
        log.error(
            "%s has stopped, and will go on from its last snapshot at the next start: %s",
            self.spec.name,
            reason,
            exc_info=not isinstance(error, SketchdError),
        )
        with self._changed:
            self.status.failure, self.status.busy_since = reason, None
            for item in self._inbox:
                if isinstance(item, Call):
                    _cancel(item.future)
            self._inbox.clear()
            self._tally.panes.clear()
            self._changed.notify_all()


def explain(error: Exception) -> str:
    return str(error) if isinstance(error, SketchdError) else f"{type(error).__name__}: {error}"


def _cancel(future: Future[Any]) -> None:
    future.cancel()
    future.set_running_or_notify_cancel()  # Only this wakes those who `wait` for it.
