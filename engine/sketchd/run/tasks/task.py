"""One sketch on a thread of its own, so that a slow or broken plugin holds up no other."""

import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress

from sketchd.checkpoint.upgrade import needs_first_pass_again, with_first_pass_redone
from sketchd.decode.decoded import DecodedRange
from sketchd.errors import LogChangedError, SketchdError, Stopped, explain
from sketchd.log import Offsets, describe
from sketchd.log.last_read import advance
from sketchd.progress import Progress
from sketchd.run.ingest.reader import StreamReader
from sketchd.run.status import SketchStatus
from sketchd.run.tasks.mailbox import Call, Increment, Mailbox, offset_range
from sketchd.run.tasks.trigger import WindowTrigger
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)


class SketchTask:
    """Owns a sketch's state, and adds each offset to it exactly once.

    An increment is added only if it starts at the state's offsets. Across any gap or overlap, the
    task reads the log for itself. That one rule serves a new sketch, one that was too slow to be
    waited for, one restored from before it failed, and a reducer whose deltas do not join.

    Args:
        state: The recovered state. From now on only this task's thread touches it.
        reader: Reads the log when the task must catch up.
        status: Where the task reports its progress.
        trigger: Closes the sketch's windows.
        max_memory: The bytes of state past which the sketch fails.
        on_catch_up: Gets each range that the task read for itself, for its dead letters.
        reads_itself: Whether it always does so, which is then no sign that it is behind.
    """

    def __init__(
        self,
        state: SketchState,
        reader: StreamReader,
        status: SketchStatus,
        trigger: WindowTrigger,
        max_memory: int,
        on_catch_up: Callable[[DecodedRange], None],
        *,
        reads_itself: bool = False,
    ) -> None:
        self.spec, self.status, self.trigger = state.spec, status, trigger
        self.mailbox, self.reads_itself = Mailbox(), reads_itself
        self._state, self._reader = state, reader
        self._max_memory, self._on_catch_up = max_memory, on_catch_up
        self._update_status()

    @property
    def is_behind(self) -> bool:
        return not self.reads_itself and (self.status.catching_up or self.mailbox.has_skipped)

    def skip_to(self, offsets: Offsets) -> None:
        """Say that no increment will come for offsets below these. Any thread may call it."""
        self.mailbox.skip_to(self._unread(offsets, self.status.offsets))

    def run(self) -> None:
        """The task's thread. It ends when the mailbox is closed, or the sketch fails."""
        try:
            if needs_first_pass_again(self._state):
                with suppress(Stopped):
                    self._state = with_first_pass_redone(self._state, self._reader)
                    self._update_status()
            while (item := self.mailbox.take()) is not None:
                # After a stop, reads end at once, but the last checkpoint's calls must be served.
                with suppress(Stopped):
                    if isinstance(item, Call):
                        self._serve(item)
                    elif isinstance(item, dict):
                        self._catch_up(item)
                    else:
                        self._process(item)
                        if self.mailbox.has_overdue_call():
                            self._serve_queued_calls()
                del item  # A call holds its result, which may be a copy of the state.
                if self.mailbox.is_empty:
                    self.status.catching_up = False
        except Exception as error:
            self._fail(error)

    def _process(self, increment: Increment) -> None:
        start, end = offset_range(increment)
        self._catch_up(start)
        if all(self._state.offsets.get(p, 0) == offset for p, offset in start.items()):
            self._add(increment)
        else:
            self._catch_up(end)

    def _catch_up(self, target: Offsets) -> None:
        state = self._state
        if not (end := self._unread(target, state.offsets)):
            return
        if self._reader.stop.is_set():
            raise Stopped
        start = {partition: state.offsets.get(partition, 0) for partition in end}
        if not (self.status.catching_up or self.reads_itself):
            log.info("%s: catching up on %s", self.spec.name, describe(start, end))
            self.status.catching_up = True
        progress = Progress(f"{self.spec.name}: catching up")
        done, total = 0, sum(end[p] - start[p] for p in end)
        after = {p: read for p, read in state.last_read.items() if p in end}
        pieces = self._reader.log.read(start, end, after)
        with closing(self._reader.decode_all(pieces, self.spec.views)) as ranges:
            for decoded in ranges:
                self._on_catch_up(decoded)
                self._add(decoded)
                done += decoded.end[decoded.partition] - decoded.start[decoded.partition]
                progress.report(done, total)
                self._serve_queued_calls()
        if self._unread(end, state.offsets):
            raise LogChangedError(f"the log ends before {describe(state.offsets, end)}")

    def _add(self, increment: Increment) -> None:
        state, before = self._state, dict(self._state.counts)
        self.status.busy_since = time.monotonic()
        if isinstance(increment, DecodedRange):
            state.add(increment)
        else:
            state.merge(increment)
            state.offsets.update(increment.offsets)
            advance(state.last_read, increment.last_read)
        self.status.busy_since = None
        self.status.count(state.counts, before)
        self.trigger.on_data(state)
        self._update_status()
        if self.status.memory_bytes > self._max_memory:
            raise SketchdError(
                f"its state has reached {self.status.memory_bytes:,} bytes, over "
                "limits.sketch_memory; raise the limit or eps"
                + ", or keep fewer ids"
                * any(stream.id_fields for stream in self.spec.streams)
            )

    def _serve_queued_calls(self) -> None:
        # After a stop, queued increments would only delay the last checkpoint. The log keeps them.
        for call in self.mailbox.take_calls(drop_increments=self._reader.stop.is_set()):
            with suppress(Stopped):
                self._serve(call)

    def _serve(self, call: Call) -> None:
        if call.future.set_running_or_notify_cancel():
            try:
                # First, so that a checkpoint holds no window that is already published.
                self.trigger.purge_published(self._state)
                call.future.set_result(call.function(self._state))
            except BaseException as error:
                call.future.set_exception(error)
                raise

    def _unread(self, target: Offsets, reached: Offsets) -> Offsets:
        topics = self.spec.topics
        return {
            p: end for p, end in target.items() if p.topic in topics and reached.get(p, 0) < end
        }

    def _update_status(self) -> None:
        status, counts = self.status, self._state.counts
        status.updates, status.rejected = counts["updates"], counts["rejected"]
        status.late, status.memory_bytes = counts["late"], self._state.memory()
        status.offsets = dict(self._state.offsets)

    def _fail(self, error: Exception) -> None:
        """Close the mailbox, so that no estimate or snapshot sees a half-updated state."""
        reason = explain(error)
        log.error(
            "%s has stopped, and will go on from its last snapshot at the next start: %s",
            self.spec.name,
            reason,
            exc_info=not isinstance(error, SketchdError),
        )
        self.status.failure, self.status.busy_since = reason, None
        self.mailbox.close()
        self._state.panes.clear()
