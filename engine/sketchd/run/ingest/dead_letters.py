"""Rejected messages on their way out. Those not yet delivered are saved with each snapshot."""

import logging
import time
from collections.abc import Callable, Iterable
from threading import Condition, Event

from sketchd.decode.decoded import DecodedRange
from sketchd.errors import SketchdError, Stopped
from sketchd.log import Rejection
from sketchd.run.status import Status

log = logging.getLogger(__name__)

#: A rejected message, after the name of the stream that rejected it.
DeadLetter = tuple[str, Rejection]

_MAX_WAITING, _MAX_WAITING_BYTES = 10_000, 32 * 2**20
#: So many rejections are logged, and after that one every so many seconds.
_LOG_FIRST, _LOG_EVERY = 10, 30


def dead_letters_in(decoded: DecodedRange) -> list[DeadLetter]:
    """One for each stream and message, however many views of the stream rejected it."""
    distinct = {
        (view.stream, rejection.offset): rejection
        for view, updates in decoded.updates.items()
        for rejection in updates.rejections
    }
    return [(stream, rejection) for (stream, _), rejection in distinct.items()]


class RejectionLog:
    """Logs rejections at a limited rate. `by_line` names a file's lines instead of offsets."""

    def __init__(self, *, by_line: bool = False) -> None:
        self._by_line = by_line
        self._count, self._logged_at = 0, 0.0

    def note(self, letters: Iterable[DeadLetter]) -> None:
        for stream, rejection in letters:
            self._count += 1
            if self._count <= _LOG_FIRST or time.monotonic() - self._logged_at > _LOG_EVERY:
                self._logged_at = time.monotonic()
                offset = rejection.offset
                place = (
                    f"line {offset + 1}"
                    if self._by_line
                    else f"{rejection.partition} offset {offset}"
                )
                tail = (
                    ""
                    if self._count < _LOG_FIRST
                    else f" ({self._count} so far; not all are logged)"
                )
                log.warning("%s: rejected %s: %s%s", stream, place, rejection.reason, tail)


class DeadLetterQueue:
    """A bounded queue. Any thread may add to it, and the dead-letter thread runs `deliver`.

    Args:
        send: Returns once the broker has the letters. Without it, they are only logged.
        saved: Letters from the snapshot, which the last run did not deliver.
        status: Gets `dead_letter_error`.
        stop: Ends every wait.
    """

    def __init__(
        self,
        send: Callable[[list[DeadLetter]], None] | None,
        saved: Iterable[DeadLetter],
        status: Status,
        stop: Event,
    ) -> None:
        self._send, self._status, self._stop = send, status, stop
        self._waiting = list(saved)
        self._changed = Condition()
        self._log = RejectionLog(by_line=send is None)

    def add(self, letters: list[DeadLetter]) -> None:
        """Waits while too many are undelivered, which slows reading rather than lose any."""
        if not letters:
            return
        with self._changed:
            self._log.note(letters)
            if self._send:
                self._wait_until(self._has_room)
                self._waiting += letters
                self._changed.notify_all()

    def waiting(self) -> list[DeadLetter]:
        with self._changed:
            return list(self._waiting)

    def flush(self) -> None:
        """Wait until all are delivered, or raise if Kafka refuses them."""
        with self._changed:
            self._wait_until(lambda: not self._waiting or bool(self._status.dead_letter_error))
            if self._waiting:
                raise SketchdError(self._status.dead_letter_error)

    def deliver(self) -> None:
        """Send letters as they come, until the engine stops."""
        while self._send:
            with self._changed:
                self._wait_until(lambda: bool(self._waiting))
                letters = self._waiting[:1000]
            try:
                self._send(letters)
            except SketchdError as error:
                self._status.dead_letter_error = f"dead letters are waiting: {error}"
                log.error("%s", self._status.dead_letter_error)
                self._stop.wait(10)
                continue
            with self._changed:
                del self._waiting[: len(letters)]
                self._status.dead_letter_error = None
                self._changed.notify_all()

    def _has_room(self) -> bool:
        if len(self._waiting) >= _MAX_WAITING:
            return False
        return sum(len(rejection.value) for _, rejection in self._waiting) < _MAX_WAITING_BYTES

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        while not self._stop.is_set():
            if self._changed.wait_for(ready, 1):
                return
        raise Stopped
