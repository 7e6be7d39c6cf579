"""`cdc` with `latest`: keeps the table's rows, and follows its TRUNCATEs and snapshots."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby

import numpy as np

from sketchd.api.sketch import State
from sketchd.decode.differences.differencer import Difference
from sketchd.decode.differences.latest import LatestDifferencer
from sketchd.decode.differences.repeats import RepeatFilter
from sketchd.decode.formats.debezium import ChangeEvent
from sketchd.decode.mapping.mapper import Mapper
from sketchd.decode.updates import Updates
from sketchd.log import Offsets, Partition

#: A change committed this long before a snapshot's time is surely in that snapshot.
_SNAPSHOT_SLACK_MS = 1000


@dataclass
class _TableLog:
    """The places in the database's log, as LSNs, below which one table's events are obsolete."""

    truncated_at: int = -1
    truncated_time: int = 0
    #: The newest full snapshot: its LSN and time, and the rows that have come of it.
    snapshot_at: int = -1
    snapshot_time: int = 0
    snapshot_rows: int = 0
    #: The rows that were kept when it began, and whether its last row has come.
    rows_before: int = 0
    is_complete: bool = False
    #: The numbers of the partitions that have reached it.
    reached: list[int] = field(default_factory=list)

    def is_obsolete(self, partition: Partition, event: ChangeEvent) -> bool:
        if event.lsn is None:
            return False
        if event.lsn < self.truncated_at:
            return True
        if event.lsn >= self.snapshot_at or partition.number in self.reached:
            return False
        # A transaction that was open during the snapshot has a lower LSN too, but a later time.
        is_older = _is_full_snapshot(event) or event.time < self.snapshot_time - _SNAPSHOT_SLACK_MS
        return self.is_complete and is_older


class TableMirror(LatestDifferencer):
    """A TRUNCATE goes to one partition only, so rows are stamped with their LSN to compare with it.

    The deletes made while a connector is down before a second snapshot are never sent. So a
    snapshot that completes removes the older rows that it did not bring again.
    """

    def __init__(self, mapper: Mapper) -> None:
        super().__init__(mapper)
        self._repeats = RepeatFilter()
        #: By topic and table.
        self._logs: dict[tuple[str, str], _TableLog] = {}
        #: Each partition's last event: its table, its stamp, and whether it was a delete.
        self._last: dict[Partition, tuple[str, int, bool]] = {}
        self._unordered_truncates = 0

    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        changes = decoded.changes
        assert changes is not None
        versions, partition = self._usable(changes), changes.partition
        #: The messages not yet applied, each with its table and stamp.
        pending: list[tuple[int, str, int]] = []

        def flush() -> Iterator[Difference]:
            for table, run in groupby(pending, lambda message: message[1]):
                indices, _, stamps = map(np.array, zip(*run, strict=True))
                first, last = np.searchsorted(
                    versions.columns.owners, [indices[0], indices[-1] + 1]
                )
                near = np.arange(first, last)
                picked = versions.pick(near[np.isin(versions.columns.owners[near], indices)])
                own_stamps = stamps[np.searchsorted(indices, picked.columns.owners)]
                yield from self._replace(changes, table, picked, own_stamps)
            pending.clear()

        for index in range(len(changes.offsets)):
            event = changes.events.get(index)
            if event is None:
                # A tombstone counts only where compaction has removed the delete before it.
                table, stamp, was_delete = self._last.get(partition, ("", 0, False))
                if not (was_delete and changes.is_tombstone[index]):
                    pending.append((index, table, stamp))
                self._last[partition] = table, stamp, False
                continue
            log = self._logs.setdefault((partition.topic, event.table), _TableLog())
            stamp = int(changes.timestamps[index]) if event.lsn is None else event.lsn
            self._last[partition] = event.table, stamp, event.op == "d"
            if event.op == "t":
                yield from flush()
                yield from self._truncate(partition, event, log, offsets)
            elif self._is_new(partition, event, log):
                if _is_full_snapshot(event) and self._reaches_snapshot(partition, event, log):
                    yield from flush()
                    yield from self._remove(partition, event, log.snapshot_at, everywhere=False)
                is_after_snapshot = partition.number in log.reached
                pending.append(
                    (index, event.table, max(stamp, log.snapshot_at * is_after_snapshot))
                )
                if event.snapshot.startswith("last") and event.lsn == log.snapshot_at:
                    log.is_complete = True
                    yield from flush()
                    yield from self._remove(partition, event, log.snapshot_at, everywhere=True)
        yield from flush()

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self._unordered_truncates:
            yield (
                "a TRUNCATE gave no position in the database's log, so it cannot be ordered with "
                "the other partitions, and the sketch may no longer match the table"
            )
        for (_, table), log in self._logs.items():
            if log.is_complete and 2 * log.snapshot_rows < log.rows_before:
                yield (
                    f"the last snapshot of {table} had {log.snapshot_rows:,} rows where there were "
                    f"{log.rows_before:,}, and the rest were removed. If it had a filter, take an "
                    "unfiltered one"
                )

    def serialize(self) -> State:
        return {
            **super().serialize(),
            "repeats": self._repeats.serialize(),
            "logs": [[*name, asdict(log)] for name, log in self._logs.items()],
            "last": [[*partition, *last] for partition, last in self._last.items()],
            "unordered_truncates": self._unordered_truncates,
        }

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._repeats.restore(saved["repeats"])
        self._logs = {(topic, table): _TableLog(**log) for topic, table, log in saved["logs"]}
        self._last = {Partition(t, n): (name, at, d) for t, n, name, at, d in saved["last"]}
        self._unordered_truncates = saved["unordered_truncates"]

    def _is_new(self, partition: Partition, event: ChangeEvent, log: _TableLog) -> bool:
        rewinds = self._repeats.rewinds
        if self._repeats.is_repeat(partition, event):
            return False
        is_rewound = self._repeats.rewinds > rewinds
        newest = max(log.truncated_time, log.snapshot_time)
        if _is_full_snapshot(event) and event.time > newest:
            is_rewound = event.lsn is not None and event.lsn < max(
                log.truncated_at, log.snapshot_at
            )
        if is_rewound:  # Another server, or a restored one: the old LSNs no longer compare.
            self.table.forget_stamps(self._sources_of(partition, event, everywhere=True))
            vars(log).update(vars(_TableLog()))
        return not log.is_obsolete(partition, event)

    def _reaches_snapshot(self, partition: Partition, event: ChangeEvent, log: _TableLog) -> bool:
        """Count a snapshot's row. True if it is this partition's first, after the last has come."""
        if event.lsn is None or event.lsn < log.snapshot_at:
            return False
        if event.lsn > log.snapshot_at:
            log.snapshot_at, log.snapshot_time, log.reached = event.lsn, event.time, []
            log.snapshot_rows, log.is_complete = 0, False
            log.rows_before = self.table.count(self._sources_of(partition, event, everywhere=True))
        log.snapshot_rows += 1
        if is_first := partition.number not in log.reached:
            log.reached.append(partition.number)
        return is_first and log.is_complete

    def _truncate(
        self, partition: Partition, event: ChangeEvent, log: _TableLog, offsets: Offsets
    ) -> Iterator[Difference]:
        if event.lsn is None:
            self._unordered_truncates += sum(p.topic == partition.topic for p in offsets) > 1
        elif event.lsn <= log.truncated_at and event.time <= log.truncated_time:
            return  # Sent again, perhaps to another partition.
        else:
            log.truncated_at, log.truncated_time = event.lsn, event.time
        if event.lsn is None or event.lsn > log.snapshot_at:
            log.rows_before = 0
        yield from self._remove(partition, event, event.lsn, everywhere=True)

    def _remove(
        self, partition: Partition, event: ChangeEvent, below: int | None, *, everywhere: bool
    ) -> Iterator[Difference]:
        sources = self._sources_of(partition, event, everywhere=everywhere)
        for rows in self.table.remove(sources, below):
            yield Difference(
                self._map(replace(rows, signs=-np.ones(len(rows)))), is_retraction=True
            )

    def _sources_of(
        self, partition: Partition, event: ChangeEvent, *, everywhere: bool
    ) -> list[int]:
        """The event's table in its own partition, or in all those of its topic."""
        return [
            source
            for (other, table), source in self._sources.items()
            if (other.topic, table) == (partition.topic, event.table)
            and (everywhere or other == partition)
        ]


def _is_full_snapshot(event: ChangeEvent) -> bool:
    return event.snapshot not in ("", "incremental")
