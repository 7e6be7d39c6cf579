"""`cdc` with `latest`: keeps the table's rows, and follows its TRUNCATEs and snapshots."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from sketchd.api.sketch import State
from sketchd.decode.differences.changes import Changes
from sketchd.decode.differences.differencer import Difference
from sketchd.decode.differences.events import LSN, OP, TIME, ChangeEvent, Label
from sketchd.decode.differences.latest import LatestDifferencer
from sketchd.decode.differences.repeats import RepeatFilter
from sketchd.decode.mapping.mapper import Mapper
from sketchd.decode.updates import Updates
from sketchd.log import Offsets, Partition
from sketchd.native import Ints, Mask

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

    def find_obsolete(self, partition: Partition, label: Label, lsns: Ints, times: Ints) -> Mask:
        is_obsolete = lsns < self.truncated_at
        if self.is_complete and partition.number not in self.reached:
            # A transaction that was open during the snapshot has a lower LSN too, but a later time.
            is_older = label.is_full_snapshot | (times < self.snapshot_time - _SNAPSHOT_SLACK_MS)
            is_obsolete |= (lsns < self.snapshot_at) & is_older
        return is_obsolete & (lsns >= 0)


class TableMirror(LatestDifferencer):
    """A TRUNCATE goes to one partition only, so rows are stamped with their LSN to compare with it.

    The deletes made while a connector is down before a second snapshot are never sent. So a
    snapshot that completes removes the older rows that it did not bring again.
    """

    def __init__(self, mapper: Mapper) -> None:
        super().__init__(mapper)
        self._repeats = RepeatFilter(mapper)
        #: By topic and table.
        self._logs: dict[tuple[str, str], _TableLog] = {}
        #: Each partition's last event: its table, its stamp, and whether it was a delete.
        self._last: dict[Partition, tuple[str, int, bool]] = {}
        self._unordered_truncates = 0

    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        changes = decoded.changes
        assert changes is not None and changes.events is not None
        versions, partition, events = self._usable(changes), changes.partition, changes.events
        verdicts = self._repeats.check(changes, events.table[OP] != ord("t"))
        for run, event in events.runs(verdicts.is_rewind):
            table, stamps, is_applied = self._inherit(changes, run, event)
            log, is_new = _TableLog(), np.zeros(len(stamps), np.bool_)
            if event:
                log = self._logs.setdefault((partition.topic, table), log)
                if event.op == "t":
                    yield from self._truncate(partition, event, log, offsets)
                else:
                    self._check_for_rewind(partition, event, log, verdicts.is_rewind[run.start])
                    ops, lsns, times = events.table[[OP, LSN, TIME], run]
                    is_new = (ops != 0) & ~verdicts.is_repeat[run]
                    is_new &= ~log.find_obsolete(partition, event.label, lsns, times)
                if self._reaches_snapshot(partition, event, log, int(is_new.sum())):
                    yield from self._remove(partition, event, log.snapshot_at, everywhere=False)
            if partition.number in log.reached:
                stamps[is_new] = np.maximum(stamps[is_new], log.snapshot_at)

            picked = versions.of_messages(run, is_applied | is_new)
            if len(picked.ids):
                own_stamps = stamps[picked.columns.owners - run.start]
                yield from self._replace(changes, table, picked, own_stamps)
            is_last = event and event.label.snapshot.startswith("last") and is_new.any()
            if event and is_last and event.lsn == log.snapshot_at:
                log.is_complete = True
                yield from self._remove(partition, event, log.snapshot_at, everywhere=True)

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        yield from self._repeats.warnings()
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

    def _inherit(
        self, changes: Changes, run: slice, event: ChangeEvent | None
    ) -> tuple[str, Ints, Mask]:
        """A run's table and stamps, and which of its messages apply though they have no event.

        Such a message takes the table and the stamp of the event before it. A tombstone counts
        only where compaction has removed the delete before it.
        """
        assert changes.events is not None
        ops, lsns = changes.events.table[[OP, LSN], run]
        table, stamp, was_delete = self._last.get(changes.partition, ("", 0, False))
        stamps = np.full(len(ops), stamp)
        if event:
            last_event = np.maximum.accumulate((ops != 0) * np.arange(len(ops)))
            stamps = np.where(lsns < 0, changes.timestamps[run], lsns)[last_event]
            table = event.label.table
        is_delete = np.append(was_delete, ops == ord("d"))
        self._last[changes.partition] = table, int(stamps[-1]), bool(is_delete[-1])
        return table, stamps, (ops == 0) & ~(is_delete[:-1] & changes.is_tombstone[run])

    def _check_for_rewind(
        self, partition: Partition, event: ChangeEvent, log: _TableLog, is_rewound: bool
    ) -> None:
        """On another server, or a restored one, the old LSNs no longer compare."""
        if event.label.is_full_snapshot and event.time > max(log.truncated_time, log.snapshot_time):
            newest = max(log.truncated_at, log.snapshot_at)
            is_rewound = event.lsn is not None and event.lsn < newest
        if is_rewound:
            self.table.forget_stamps(self._sources_of(partition, event, everywhere=True))
            vars(log).update(vars(_TableLog()))

    def _reaches_snapshot(
        self, partition: Partition, event: ChangeEvent, log: _TableLog, rows: int
    ) -> bool:
        """Count a snapshot's rows. True for this partition's first, after the last has come."""
        if not (rows and event.label.is_full_snapshot):
            return False
        if event.lsn is None or event.lsn < log.snapshot_at:
            return False
        if event.lsn > log.snapshot_at:
            log.snapshot_at, log.snapshot_time, log.reached = event.lsn, event.time, []
            log.snapshot_rows, log.is_complete = 0, False
            log.rows_before = self.table.count(self._sources_of(partition, event, everywhere=True))
        log.snapshot_rows += rows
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
            if (other.topic, table) == (partition.topic, event.label.table)
            and (everywhere or other == partition)
        ]
