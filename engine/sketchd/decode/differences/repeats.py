"""Recognises the change events that a connector sends again after a crash."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sketchd.api.sketch import State
from sketchd.config.streams import is_metadata
from sketchd.decode.columns import Columns
from sketchd.decode.differences.changes import Changes
from sketchd.decode.differences.events import CHANGE, COMMIT, HAS_KEY, OP, TIME
from sketchd.decode.differences.ids import combine
from sketchd.decode.mapping import conversions
from sketchd.decode.mapping.mapper import Mapper
from sketchd.log import Partition
from sketchd.native import Bytes, Ints, Mask, fallback, routine

#: A partition's mark: the highest position that it has had, the latest commit time, and whether
#: the connector has gone back to an earlier position since it first got there.
_COMMIT, _CHANGE, _TIME, _IS_RESENDING = range(4)
#: An event's place beside the mark. At the mark, only its digest tells whether it is new.
_IGNORED, _BELOW, _AT, _AT_AGAIN, _ABOVE, _REWOUND, _SNAPSHOT = range(7)


class Verdicts(NamedTuple):
    """A mask of the messages for each."""

    is_repeat: Mask
    #: New changes from a lower position, as after restoring a backup.
    is_rewind: Mask
    #: Repeats that may instead be equal rows of a table with no key.
    is_doubtful: Mask


class RepeatFilter:
    """A connector restarts from an earlier position, so its repeats lie at or below the mark."""

    def __init__(self, mapper: Mapper) -> None:
        self._mapper = mapper
        #: By partition and server.
        self._marks: dict[tuple[Partition, str], Ints] = {}
        #: Those of the events at each mark. COPY puts many rows on one position.
        self._digests: dict[tuple[Partition, str], Ints] = {}
        #: Each topic and table, with a server that has sent it.
        self._senders: set[tuple[str, str, str]] = set()

    def check(self, changes: Changes, is_checked: Mask) -> Verdicts:
        """Take a partition's next events, or those of them that are to be checked."""
        assert changes.events is not None
        events, labels = changes.events, changes.events.labels[1:]
        self._senders |= {(changes.partition.topic, each.table, each.server) for each in labels}
        is_checked = is_checked & (events.table[OP] != 0) & (events.table[COMMIT] >= 0)
        is_checked &= events.where(lambda label: label.snapshot != "incremental")
        verdicts = np.zeros((len(Verdicts._fields), len(is_checked)), np.bool_)
        for server in sorted({label.server for label in labels}):
            verdicts |= self._check_server(changes, server, is_checked)
        return Verdicts(*verdicts)

    def warnings(self) -> Iterator[str]:
        senders = Counter((topic, table) for topic, table, _ in self._senders)
        for table in sorted({table for (_, table), count in senders.items() if count > 1}):
            yield (
                f"several connectors send {table} to one topic, and their rows are taken for one "
                "table's. If they are shards, give each its own topic, and list those in `topic`"
            )

    def serialize(self) -> State:
        marks = [[*p, name, at, self._digests[p, name]] for (p, name), at in self._marks.items()]
        return {"marks": marks, "senders": sorted(self._senders)}

    def restore(self, saved: State) -> None:
        for topic, number, server, mark, digests in saved["marks"]:
            place = Partition(topic, number), server
            self._marks[place], self._digests[place] = np.array(mark), np.array(digests)
        self._senders = set(map(tuple, saved["senders"]))

    def _check_server(self, changes: Changes, server: str, is_checked: Mask) -> Verdicts:
        assert changes.events is not None
        events, place = changes.events, (changes.partition, server)
        table, mark = events.table, self._marks.setdefault(place, np.zeros(4, np.int64))
        places = (is_checked & events.where(lambda label: label.server == server)) * np.uint8(_AT)
        _compare(table, events.where(lambda label: bool(label.snapshot)), mark, places)

        # Number the stretches in which the mark stands still. In 0 it is as the last call left it.
        stretches = np.cumsum(places >= _ABOVE)
        known, last = self._digests.get(place, np.zeros(0, np.int64)), stretches[-1]
        is_repeat, is_tied = places == _BELOW, (places == _AT) | (places == _AT_AGAIN)
        is_needed = np.zeros(last + 1, np.bool_)
        is_needed[stretches[is_tied]] = is_needed[last] = True
        is_member = (places >= _AT) & (places != _SNAPSHOT) & is_needed[stretches]
        members = np.flatnonzero(is_member)
        digests = events.digests(members) + self._row_digests(changes, is_member)[members]
        if is_tied.any():
            names = combine(
                np.concatenate([known, digests]), np.concatenate([0 * known, stretches[members]])
            )
            is_later = np.ones(len(names), np.bool_)
            is_later[np.unique(names, return_index=True)[1]] = False
            is_repeat[members] = is_later[len(known) :]
        at_mark = digests[~is_repeat[members] & (stretches[members] == last)]
        self._digests[place] = at_mark if last else np.concatenate([known, at_mark])
        is_doubtful = is_repeat & (places == _AT) & (table[HAS_KEY] == 0)
        return Verdicts(is_repeat, places == _REWOUND, is_doubtful)

    def _row_digests(self, changes: Changes, is_wanted: Mask) -> Ints:
        """Rows may share a key under `message.key.columns`, so their ids or fields count too."""
        if changes.versions is not None:
            owners = changes.versions.columns.owners
            owners, hashes = owners[is_wanted[owners]], changes.versions.ids[is_wanted[owners]]
        else:
            rows = changes.columns[is_wanted[changes.columns.owners]]
            owners, hashes = rows.owners, self._hash_fields(rows)
        digests = np.zeros(len(is_wanted), np.int64)
        np.add.at(digests, owners, hashes)
        return digests

    def _hash_fields(self, rows: Columns) -> Ints:
        """A repeat has another offset and timestamp, and a query's output may depend on those."""
        stream, hashes = self._mapper.stream, np.zeros(len(rows), np.int64)
        for slot, field in enumerate(self._mapper.fields):
            if stream.sql or is_metadata(field):
                continue
            if field in stream.number_fields:
                values, fits = conversions.numbers(rows, slot)
                hashes = combine(hashes, np.where(fits, values, 0.0).view(np.int64))
            else:
                keys, fits = conversions.keys(rows, slot)
                hashes = combine(hashes, np.where(fits, keys.ids, 0))
        return hashes


@fallback(lambda call: len(call.places) // 2)
@routine
def _compare(table: Ints, is_snapshot: Mask, mark: Ints, places: Bytes) -> None:
    """Move the mark through the events whose place is not _IGNORED, and give each its place."""
    for i in range(len(places)):
        if places[i] == _IGNORED:
            continue
        commit, change, time = table[COMMIT, i], table[CHANGE, i], table[TIME, i]
        is_lower = commit < mark[_COMMIT] or (commit == mark[_COMMIT] and change < mark[_CHANGE])
        if is_snapshot[i]:  # Streaming starts afresh after a snapshot.
            places[i], commit, change, time = _SNAPSHOT, 0, 0, 0
        elif commit == mark[_COMMIT] and change == mark[_CHANGE]:
            places[i] = _AT_AGAIN if mark[_IS_RESENDING] else _AT
        elif is_lower and time <= mark[_TIME]:
            places[i], mark[_IS_RESENDING] = _BELOW, True
            continue
        else:  # The first transaction after a snapshot has no earlier commit in its position.
            places[i] = _REWOUND if is_lower and commit > 0 else _ABOVE
        mark[_COMMIT], mark[_CHANGE], mark[_TIME] = commit, change, max(time, mark[_TIME])
        mark[_IS_RESENDING] = places[i] == _AT_AGAIN
