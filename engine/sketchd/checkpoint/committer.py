"""Commits a snapshot's offsets to the consumer group. Only lag tools read them."""

from collections.abc import Callable
from queue import SimpleQueue

from sketchd.log import Offsets


class OffsetCommitter:
    """Runs on a thread of its own, so that an absent broker cannot hold up a checkpoint.

    Args:
        commit: Makes one attempt, and says whether it worked.
    """

    def __init__(self, commit: Callable[[Offsets], bool]) -> None:
        self._commit = commit
        #: None asks the thread to end.
        self._queue: SimpleQueue[Offsets | None] = SimpleQueue()

    def submit(self, covered: Offsets) -> None:
        """Queue a snapshot's offsets. The same object again retries a commit that failed."""
        self._queue.put(covered)

    def close(self) -> None:
        self._queue.put(None)

    def run(self) -> None:
        committed, is_closed = None, False
        while not is_closed:
            queued = [self._queue.get(), *(self._queue.get() for _ in range(self._queue.qsize()))]
            is_closed = None in queued
            newest = next(filter(None, reversed(queued)), committed)
            if newest and newest is not committed and self._commit(newest):
                committed = newest
