"""Recognises the change events that a connector sends again after a crash."""

from typing import NamedTuple

import numpy as np

from sketchd.api.sketch import State
from sketchd.decode.differences.events import (
    CHANGE,
    COMMIT,
    HAS_KEY,
    OP,
    TIME,
    ChangeEvents,
)
from sketchd.decode.differences.ids import combine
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

    def __init__(self) -> None:
        self._marks: dict[Partition, Ints] = {}
        #: Those of the events at each mark. COPY puts many rows on one position.
        self._digests: dict[Partition, Ints] = {}

    def check(self, partition: Partition, events: ChangeEvents, is_checked: Mask) -> Verdicts:
        """Take a partition's next events, or those of them that are to be checked."""
        table, mark = events.table, self._marks.setdefault(partition, np.zeros(4, np.int64))
        is_checked = is_checked & (table[OP] != 0) & (table[COMMIT] >= 0)
        is_checked &= events.where(lambda label: label.snapshot != "incremental")
        is_snapshot, places = (
            events.where(lambda label: bool(label.snapshot)),
            is_checked * np.uint8(_AT),
        )
        _compare(table, is_snapshot, mark, places)

        # Number the stretches in which the mark stands still. In 0 it is as the last call left it.
        stretches = np.cumsum(places >= _ABOVE)
        known = self._digests.get(partition, np.zeros(0, np.int64))
        is_member = (places >= _AT) & (places != _SNAPSHOT)
        is_repeat, is_tied = places == _BELOW, (places == _AT) | (places == _AT_AGAIN)
        if is_tied.any():
            members = np.flatnonzero(is_member & np.isin(stretches, stretches[is_tied]))
            digests = np.concatenate([known, events.digests(members)])
            names = combine(digests, np.concatenate([0 * known, stretches[members]]))
            is_later = np.ones(len(names), np.bool_)
            is_later[np.unique(names, return_index=True)[1]] = False
            is_repeat[members] = is_later[len(known) :]
        last = stretches[-1] if len(stretches) else 0
        at_mark = events.digests(np.flatnonzero(is_member & ~is_repeat & (stretches == last)))
        self._digests[partition] = at_mark if last else np.concatenate([known, at_mark])
        is_doubtful = is_repeat & (places == _AT) & (table[HAS_KEY] == 0)
        return Verdicts(is_repeat, places == _REWOUND, is_doubtful)

    def serialize(self) -> State:
        return {"marks": [[*p, mark, self._digests[p]] for p, mark in self._marks.items()]}

    def restore(self, saved: State) -> None:
        for topic, number, mark, digests in saved["marks"]:
            partition = Partition(topic, number)
            self._marks[partition], self._digests[partition] = np.array(mark), np.array(digests)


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
