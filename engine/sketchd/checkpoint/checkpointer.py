"""Snapshots of a running engine."""

import logging
import time
from collections import deque
from collections.abc import Callable
from threading import Lock

from sketchd import packing
from sketchd.api.sketch import State
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.store import SnapshotStore
from sketchd.log import Offsets, flatten
from sketchd.output.estimate import timestamp
from sketchd.run.ingest.dead_letters import DeadLetters
from sketchd.run.ingest.dispatcher import Dispatcher, Question
from sketchd.run.status import Status
from sketchd.run.tasks.query import Freeze
from sketchd.run.tasks.task import explain
from sketchd.state.sketch_state import SketchState

log = logging.getLogger(__name__)

#: Seconds that a snapshot waits for a busy sketch: on schedule, and when stopping.
_PATIENCE, _LAST_PATIENCE = 20.0, 5.0


class Checkpointer:
    """A sketch that has failed, or does not answer in time, keeps its previous record."""

    def __init__(
        self,
        store: SnapshotStore,
        team: Dispatcher,
        letters: DeadLetters,
        status: Status,
        topics: dict[str, str],
        deltas: Callable[[], tuple[str, int] | None],
    ) -> None:
        self._store, self._team, self._letters, self._status = store, team, letters, status
        self._topics, self._deltas = topics, deltas
        self._stamps = Question(team, team.runners, lambda tally: tally.stamp())
        self._copies = Freeze(
            team, team.runners, lambda tally: tally.copy(), lambda status: status.large_arrays
        )
        self._carried: dict[str, State] = {}
        self._saved: object = None
        self._lock = Lock()

    def save(self, *, is_last: bool = False) -> Offsets | None:
        """Write a snapshot if anything has changed. Returns the offsets that all sketches cover."""
        patience = (_LAST_PATIENCE if is_last else _PATIENCE) / 2
        with self._lock:
            deltas = self._deltas()  # Before the freeze: deltas read twice are harmless.
            # Steps still in an inbox are progress too, so ask rather than look.
            progress = self._stamps.ask(patience, is_last=is_last), len(self._letters.waiting())
            if progress == self._saved:
                self._status.snapshot_time = time.time()
                return None
            records, trouble = self._records(self._copies.ask(patience, is_last=is_last))
            # After the freeze: a letter is queued before its chunk reaches any sketch.
            letters = self._letters.waiting()
            self._store.save(
                Snapshot(timestamp(1000 * time.time()), self._topics, records, letters, deltas)
            )
            self._saved = None if self._carried.keys() & progress[0].keys() else progress
            self._status.snapshot_time, self._status.snapshot_error = time.time(), trouble
        covered: Offsets = {}
        for record in records.values():
            for partition, offset in flatten(record["tally"]["offsets"]).items():
                covered[partition] = min(offset, covered.get(partition, offset))
        return covered

    def _records(self, tallies: dict[str, SketchState]) -> tuple[dict[str, State], str | None]:
        records, trouble = {}, None
        for name, tally in tallies.items():
            try:
                records[name] = {"definition": tally.spec.definition, "tally": tally.state()}
                deque(packing.pieces(records[name]), 0)  # A dry run, which copies no array.
            except Exception as error:
                trouble = f"{name}: its state cannot be saved: {explain(error)}"
                log.error("%s", trouble)
                records.pop(name, None)
        absent = self._team.runners.keys() - records.keys()
        earlier = self._carried if absent <= self._carried.keys() else self._last_records()
        self._carried = {name: earlier[name] for name in absent if name in earlier}
        return {**records, **self._carried}, trouble

    def _last_records(self) -> dict[str, State]:
        """Each names its own topics, as its offsets mean nothing in one that was made again."""
        last = self._store.load()
        return {
            name: {**record, "topics": last.topics_of(name)}
            for name, record in last.sketches.items()
        }
