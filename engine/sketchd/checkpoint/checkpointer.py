"""Takes the snapshots of a running engine, on the main thread."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack

from sketchd import packing
from sketchd.api.sketch import State
from sketchd.checkpoint.committer import OffsetCommitter
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.store import SnapshotStore
from sketchd.errors import Stopped, explain
from sketchd.log import Offsets, flatten
from sketchd.output.estimate import timestamp
from sketchd.run.ingest.dead_letters import DeadLetterQueue
from sketchd.run.ingest.dispatcher import Dispatcher
from sketchd.run.ingest.sources import Source
from sketchd.run.status import Status
from sketchd.run.tasks.copy_lock import CopyLock, time_to_copy
from sketchd.run.tasks.prefault import prefault
from sketchd.run.tasks.query import StateQuery
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

#: Seconds that a checkpoint waits for a busy sketch: on schedule, and when stopping.
_TIMEOUT, _LAST_TIMEOUT = 20.0, 5.0
#: Seconds that it waits for an estimate to free its copy of a large state, likewise.
_PATIENCE, _LAST_PATIENCE = 600.0, 3.0


class Checkpointer:
    """A sketch that has failed, or does not answer in time, keeps its previous record.

    Args:
        store: Where snapshots go. Only the checkpointer writes to it.
        topics: The identity of each input topic.
        source: Gives its own position.
        dispatcher: Reaches the sketches' states.
        letters: Gives the dead letters that are not yet delivered.
        committer: Gets the offsets that each snapshot covers.
        status: Gets `snapshot_time` and `snapshot_error`.
        copy_locks: The emitters', with the one that may be held longest first.
    """

    def __init__(
        self,
        store: SnapshotStore,
        topics: dict[str, str],
        source: Source,
        dispatcher: Dispatcher,
        letters: DeadLetterQueue,
        committer: OffsetCommitter,
        status: Status,
        copy_locks: Sequence[CopyLock] = (),
    ) -> None:
        self._store, self._topics, self._source = store, topics, source
        self._letters, self._committer, self._status = letters, committer, status
        self._stop, self._copy_locks = dispatcher.stop, copy_locks
        self._versions = StateQuery(dispatcher, dispatcher.tasks, lambda state: state.version())
        self._copies = StateQuery(dispatcher, dispatcher.tasks, lambda state: state.copy())
        #: Records from an earlier snapshot, for sketches that gave none.
        self._carried: dict[str, State] = {}
        self._saved_version: object = None
        self._covered: Offsets = {}
        self._error: str | None = None

    def checkpoint(self, *, is_last: bool = False) -> None:
        """Take a snapshot, once no estimate has a large copy of the state."""

        def pause() -> None:
            if self._stop.is_set() and not is_last:
                raise Stopped
            time.sleep(0.02)

        deadline = time.monotonic() + (_LAST_PATIENCE if is_last else _PATIENCE)
        with ExitStack() as locks:
            for lock in self._copy_locks:
                locks.enter_context(lock.held(deadline - time.monotonic(), pause))
            self._commit(is_last)

    def _commit(self, is_last: bool) -> None:
        """The commit steps of docs/operations.md. If nothing has changed, only step 5 is done."""
        timeout = (_LAST_TIMEOUT if is_last else _TIMEOUT) / 2
        # Read before the copies. After a crash a delta may then be read twice, which is harmless.
        position, last_delta = self._source.position, self._source.last_delta
        # Ask the tasks, since their status does not show increments that are still queued.
        versions = self._versions.run(timeout, is_last=is_last)
        if (version := (versions, len(self._letters.waiting()))) != self._saved_version:
            # 1. Copy each sketch between two batches, with its offsets.
            if not is_last:
                size = sum(self._status.sketches[name].memory_bytes for name in versions)
                prefault(size, self._stop)
                timeout += time_to_copy(size)
            records, error = self._serialize(self._copies.run(timeout, is_last=is_last))
            # Read after the copies: a dead letter is queued before its range reaches a sketch.
            letters = self._letters.waiting()
            now = timestamp(1000 * time.time())

            # 2 and 3. Write it, and give it the next number. This is the commit.
            self._store.save(Snapshot(now, self._topics, records, letters, position, last_delta))

            # 4. Delete the snapshots beyond `state.keep`.
            self._store.prune()

            is_complete = self._carried.keys().isdisjoint(versions)
            self._saved_version = version if is_complete else None
            self._covered, self._error = _covered_by_all(records), error
        elif not is_last:
            self._store.confirm()
        self._status.snapshot_time, self._status.snapshot_error = time.time(), self._error

        # 5. Commit the offsets to the consumer group, for lag tools.
        self._committer.submit(self._covered)

    def _serialize(self, states: dict[str, SketchState]) -> tuple[dict[str, State], str | None]:
        """A record for each sketch, and the reason if one could not be made."""
        records, problem = {}, None
        for name, state in states.items():
            try:
                record = {"definition": state.spec.definition, "tally": state.serialize()}
                deque(packing.pieces(record), 0)  # A dry run, which copies no array.
                records[name] = record
            except Exception as error:
                problem = f"{name}: its state cannot be saved: {explain(error)}"
                log.error("%s", problem)
        absent = self._status.sketches.keys() - records.keys()
        earlier = self._carried if absent <= self._carried.keys() else self._last_records()
        self._carried = {name: earlier[name] for name in absent if name in earlier}
        return {**records, **self._carried}, problem

    def _last_records(self) -> dict[str, State]:
        """Each gets its topics' identities, since a topic may have been made again since."""
        last = self._store.last_saved()
        return {
            name: {**record, "topics": last.topics_of(name)}
            for name, record in last.sketches.items()
        }


def _covered_by_all(records: dict[str, State]) -> Offsets:
    covered: Offsets = {}
    for record in records.values():
        for partition, offset in flatten(record["tally"]["offsets"]).items():
            covered[partition] = min(offset, covered.get(partition, offset))
    return covered
