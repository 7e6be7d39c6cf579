"""`cdc` with no `latest`: events carry their old rows, so memory stays fixed."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.api.sketch import State
from sketchd.decode.columns import FALSE, FLOAT, INT, NULL, TEXT, Columns
from sketchd.decode.differences.changes import Changes
from sketchd.decode.differences.differencer import Difference, Differencer
from sketchd.decode.differences.events import OP, ChangeEvent
from sketchd.decode.differences.repeats import RepeatFilter
from sketchd.decode.formats.debezium import FULL_IDENTITY
from sketchd.decode.mapping import conversions
from sketchd.decode.mapping.mapper import Mapper
from sketchd.decode.updates import Updates
from sketchd.log import Offsets, Partition
from sketchd.native import Mask

_FIX = "Set `latest` to the table's key"
#: What this way cannot follow, by the names under which snapshots keep it.
_PROBLEMS = {
    "snapshot": f"a second snapshot sent rows again, and they count twice. {_FIX}",
    "truncate": (
        "a TRUNCATE could not be told apart from other partitions' or tables' rows, so the sketch "
        f"no longer matches the table. {_FIX}"
    ),
    "padding": (
        "deletes took back rows of zeros or nulls that were never added, so their `before` is "
        f"padding and the sketch no longer matches the table. {_FIX}. Or: {FULL_IDENTITY}"
    ),
    "positions": f"this connector's log positions are not read, so repeats count twice. {_FIX}",
    "keyless": (
        "events with no message key may be sent again to another partition, and then count twice; "
        "set the connector's message.key.columns"
    ),
    "twins": (
        "equal events with no message key came at one log position, and count once though they may "
        "be separate rows; give the table a key"
    ),
    "rewind": f"the database's log position went back, so changes may count twice. {_FIX}",
}
_PATTERNS = 4093


class ChangeLog(Differencer):
    """Drops repeated events, empties the sketch on a TRUNCATE, and notices what it cannot follow.

    Args:
        mapper: The stream's mapper.
        is_only_input: Whether emptying the sketch would touch no other stream's data.
        replays: Whether to remember the offsets that were dropped, for a replay to drop too.
    """

    def __init__(self, mapper: Mapper, *, is_only_input: bool, replays: bool) -> None:
        self._mapper, self._is_only_input, self._replays = mapper, is_only_input, replays
        self._repeats, self._problems = RepeatFilter(mapper), set[str]()
        #: For each table that has rows in the sketch, its snapshot's LSN, or -1.
        self._tables: dict[str, int] = {}
        #: The partitions, each with a table, that have had a streamed change.
        self._has_streamed: set[tuple[str, int, str]] = set()
        #: The topics and tables that have had a snapshot's first or last row, with that label.
        self._snapshot_ends: set[tuple[str, str, str]] = set()
        #: Rows added less rows subtracted, by which of their fields are blank.
        self._blank_rows: Counter[int] = Counter()
        #: How many rows with blanks may have been added uncounted, by an earlier release.
        self.unseen_rows = 0
        #: The offsets at which runs of dropped messages start and end, in turn.
        self._dropped: dict[Partition, list[int]] = {}

    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        changes = decoded.changes
        assert changes is not None and changes.events is not None
        has_event = changes.events.table[OP] != 0
        verdicts = self._repeats.check(changes, has_event)
        is_dropped, is_new, clears = verdicts.is_repeat, has_event & ~verdicts.is_repeat, False
        for run, event in changes.events.runs(verdicts.is_rewind):
            if not (event and is_new[run].any()):
                continue
            if event.op == "t":
                if self._truncate(event, offsets):
                    is_dropped[: run.start], clears = True, True
            elif event.op != "m":
                self._note(changes.partition, event, int(is_new[run].sum()), offsets)
        for problem, found in ("rewind", verdicts.is_rewind), ("twins", verdicts.is_doubtful):
            if found.any():
                self._problems.add(problem)
        self._remember(changes, is_dropped, clears)
        rows = changes.columns
        if is_dropped.any():
            rows = rows[~is_dropped[rows.owners]]
            decoded = decoded[np.flatnonzero(~is_dropped[decoded.owners])]
        self._check_for_padding(rows)
        yield Difference(decoded, clears=clears)

    def without_dropped(self, replayed: Updates) -> Updates:
        """The updates that `apply` passed on, when it first saw these messages."""
        changes = replayed.changes
        assert changes is not None
        bounds = self._dropped.get(changes.partition, [])
        is_dropped = np.searchsorted(bounds, changes.offsets, "right") % 2 == 1
        return replayed[np.flatnonzero(~is_dropped[replayed.owners])]

    def warnings(self) -> Iterator[str]:
        yield from (text for problem, text in _PROBLEMS.items() if problem in self._problems)
        yield from self._repeats.warnings()

    def serialize(self) -> State:
        return {
            "repeats": self._repeats.serialize(),
            "problems": sorted(self._problems),
            "tables": self._tables,
            "has_streamed": sorted(self._has_streamed),
            "snapshot_ends": sorted(self._snapshot_ends),
            "blank_rows": sorted(self._blank_rows.items()),
            "unseen_rows": self.unseen_rows,
            "dropped": [[*partition, bounds] for partition, bounds in self._dropped.items()],
        }

    def restore(self, saved: State) -> None:
        self._repeats.restore(saved["repeats"])
        self._problems, self._tables = set(saved["problems"]), dict(saved["tables"])
        self._has_streamed = set(map(tuple, saved["has_streamed"]))
        self._snapshot_ends = set(map(tuple, saved["snapshot_ends"]))
        self._blank_rows = Counter(dict(saved["blank_rows"]))
        self.unseen_rows = saved["unseen_rows"]
        self._dropped = {Partition(t, n): list(bounds) for t, n, bounds in saved["dropped"]}

    def _note(self, partition: Partition, event: ChangeEvent, rows: int, offsets: Offsets) -> None:
        place, table = (*partition, event.label.table), self._name(partition, event)
        snapshot_at = self._tables.setdefault(table, -1)
        if event.label.snapshot:
            lsn = event.lsn or 0
            is_again = snapshot_at not in (-1, lsn) or place in self._has_streamed
            # An idle database gives two snapshots one position, but each has a first and last row.
            if event.label.snapshot.startswith(("first", "last")):
                end = partition.topic, event.label.table, event.label.snapshot
                is_again |= rows > 1 or end in self._snapshot_ends
                self._snapshot_ends.add(end)
            if is_again or event.label.snapshot == "incremental":
                self._problems.add("snapshot")
            self._tables[table] = lsn
            return
        self._has_streamed.add(place)
        if not event.has_position and event.label.connector:
            self._problems.add("positions")
        elif event.has_position and not event.has_key and len(offsets) > 1:
            self._problems.add("keyless")

    def _name(self, partition: Partition, event: ChangeEvent) -> str:
        """Shards in several topics may name their tables alike."""
        is_shared = len(self._mapper.stream.topics) > 1
        return f"{partition.topic}/{event.label.table}" if is_shared else event.label.table

    def _truncate(self, event: ChangeEvent, offsets: Offsets) -> bool:
        """Whether the sketch is to be emptied, which is right only if it holds nothing else."""
        if self._tables and event.label.table not in self._tables and len(offsets) <= 1:
            return False
        if len(offsets) > 1 or len(self._tables) > 1 or not self._is_only_input:
            self._problems.add("truncate")
            return False
        self._problems -= {"snapshot", "padding"}
        self._tables, self._has_streamed, self._blank_rows = {}, set(), Counter()
        self._snapshot_ends = set()
        return True

    def _remember(self, changes: Changes, is_dropped: Mask, clears: bool) -> None:
        if not self._replays or not (clears or is_dropped.any()):
            return
        # A tombstone holds no update, so it may join the run around it.
        filled = np.flatnonzero(~changes.is_tombstone)
        edges = np.flatnonzero(np.diff(is_dropped[filled], prepend=False, append=False))
        places = np.append(changes.offsets[filled], changes.offsets[-1] + 1)
        bounds = self._dropped.setdefault(changes.partition, [])
        if clears:
            bounds[:] = 0, int(changes.offsets[0])
        bounds += places[edges].tolist()

    def _check_for_padding(self, rows: Columns) -> None:
        """PostgreSQL pads a delete's key with nulls, zeros and empty text.

        Real rows have those too, so a pattern of blanks is padding once more have left than came.
        """
        stream, pattern = self._mapper.stream, np.zeros(len(rows), np.int64)
        for slot, field in enumerate(self._mapper.fields):
            kinds, cells = rows.kinds[slot], rows.cells[slot]
            is_blank = (
                (kinds == NULL) | (kinds == FALSE) | (kinds == TEXT) & (cells & SPAN_MASK == 0)
            )
            if field in stream.number_fields:
                is_blank |= conversions.numbers(rows, slot)[0] == 0
            else:
                is_blank |= ((kinds == INT) | (kinds == FLOAT)) & (cells == 0)
            if is_blank.any():
                pattern += is_blank * pow(2, slot, _PATTERNS)
        if not pattern.any():
            return
        signs = np.ones(len(rows)) if rows.signs is None else rows.signs
        pattern, signs = pattern[pattern > 0] % _PATTERNS, signs[pattern > 0]
        net, deletes = np.bincount(pattern, signs), np.bincount(pattern, signs < 0)
        for blanks in np.flatnonzero(np.bincount(pattern)).tolist():
            # A real row that comes later in the fetch must not hide a padded delete.
            held = self._blank_rows[blanks] + self.unseen_rows
            if held < deletes[blanks] and held + np.cumsum(signs[pattern == blanks]).min() < 0:
                self._problems.add("padding")
            self._blank_rows[blanks] += round(net[blanks])
