"""What change events say of themselves, in columns: their table and their place in its log."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK, identify
from sketchd.decode.columns import INT, TEXT, Columns
from sketchd.decode.differences.ids import combine
from sketchd.decode.formats.change_events import operations
from sketchd.decode.formats.debezium import EVENT_FIELDS
from sketchd.decode.literals import peek, read_digits
from sketchd.log.messages import KEY_AT, KEY_SIZE, Messages
from sketchd.native import Bytes, Ints, Mask, byte, fallback, le32, leaf, routine, word_at

#: The rows of `ChangeEvents.table`. OP is a letter, or 0 where the message has no event.
#: The pair (COMMIT, CHANGE) rises from each streamed event to the next, or stays equal. LSN
#: orders one row's changes, and a TRUNCATE among them. These three are -1 if they are unknown.
#: TIME is the commit's, in epoch ms.
OP, LABEL, COMMIT, CHANGE, LSN, TIME, HAS_KEY = range(7)
_DB, _, _, _, _, _SNAPSHOT, _SEQUENCE, _FILE, _POS, _ROW, _LSN, _TIME = range(1, len(EVENT_FIELDS))
_NULL = int.from_bytes(b"null", "little")


class Label(NamedTuple):
    table: str = ""
    connector: str = ""
    #: "first", "true", "last", "incremental" and so on; empty for a streamed change.
    snapshot: str = ""
    #: The connector's `topic.prefix`. Log positions compare only within one server.
    server: str = ""

    @property
    def is_full_snapshot(self) -> bool:
        return self.snapshot not in ("", "incremental")


class ChangeEvent(NamedTuple):
    op: str
    label: Label
    has_position: bool
    lsn: int | None
    time: int
    has_key: bool


@dataclass(frozen=True, eq=False)
class ChangeEvents:
    """A column for each message. LABEL is a position in `labels`."""

    table: Ints
    labels: list[Label]
    messages: Messages
    #: By index, a hash of the rows of each event that has no key.
    row_digests: Mapping[int, int]

    @classmethod
    def read(cls, fields: Columns, digests: Mapping[int, int], messages: Messages) -> ChangeEvents:
        """From the `EVENT_FIELDS`, and the `row_digests`."""
        table = np.zeros((HAS_KEY + 1, len(messages)), np.int64)
        table[OP, fields.owners] = operations(fields)
        table[HAS_KEY] = messages.table[:, KEY_SIZE] >= 0
        hashes = np.empty(len(fields), np.int64)
        _describe(fields.kinds, fields.cells, fields.text, fields.owners, table, hashes)
        # Labels seldom change from one event to the next, so only the changes are sorted.
        changes = np.flatnonzero(np.diff(hashes, prepend=hashes[:1] + 1))
        _, firsts, codes = np.unique(hashes[changes], return_index=True, return_inverse=True)
        table[LABEL, fields.owners] = 1 + np.repeat(codes, np.diff(changes, append=len(hashes)))
        is_read = table[OP, fields.owners[changes[firsts]]] == ord("r")
        labels = [_label(fields, *pair) for pair in zip(changes[firsts], is_read, strict=True)]
        events = cls(table, [Label(), *labels], messages, digests)
        # An incremental snapshot's row has no place of its own; it is as new as the stream.
        if (is_new := events.where(lambda label: label.snapshot == "incremental")).any():
            is_new &= table[COMMIT] >= 0
            table[LSN, is_new] = table[COMMIT : CHANGE + 1, is_new].max(axis=0)
        return events

    def where(self, test: Callable[[Label], bool]) -> Mask:
        """The messages whose label passes a test."""
        passes: Mask = np.array(list(map(test, self.labels)))[self.table[LABEL]]
        return passes

    def digests(self, indices: Ints) -> Ints:
        """Hashes that tell these events apart from others at their position."""
        starts, sizes = self.messages.table[indices][:, [KEY_AT, KEY_SIZE]].T
        subjects = np.zeros(len(indices), np.int64)
        identify(self.messages.data, starts << SPAN_BITS | sizes.clip(0, SPAN_MASK), subjects)
        for at in np.flatnonzero(sizes <= 0).tolist():
            subjects[at] = self.row_digests[int(indices[at])]
        return combine(subjects, self.table[OP, indices])

    def runs(self, starts: Mask) -> Iterator[tuple[slice, ChangeEvent | None]]:
        """Stretches of messages whose events can be handled alike, each with the first of them.

        A TRUNCATE and the `starts` begin one. A message with no event joins the run before it.
        """
        indices = np.flatnonzero(self.table[OP])
        op, label, commit, _, lsn, _, has_key = self.table.take(indices, axis=1)
        is_snapshot = self.where(lambda label: label.is_full_snapshot)[indices]
        is_truncate = op == ord("t")
        is_first = starts[indices] | is_truncate
        is_first[:1] = True
        for trait in (label, is_truncate, op == ord("m"), commit < 0, has_key, is_snapshot * lsn):
            is_first[1:] |= trait[1:] != trait[:-1]
        bounds = dict.fromkeys([0, *indices[is_first].tolist(), self.table.shape[1]])
        for start, end in pairwise(bounds):
            yield slice(start, end), self._event(start)

    def _event(self, index: int) -> ChangeEvent | None:
        op, label, commit, _, lsn, time, has_key = self.table[:, index].tolist()
        if not op:
            return None
        known = None if lsn < 0 else lsn
        return ChangeEvent(chr(op), self.labels[label], commit >= 0, known, time, bool(has_key))


def _label(fields: Columns, record: int, is_read: bool) -> Label:
    values = (fields.value(slot, record) for slot in range(_DB, _SNAPSHOT + 1))
    *names, server, connector, snapshot = values
    snapshot = str(snapshot or "false").lower()
    return Label(
        ".".join(str(name) for name in names if name)[:256],
        str(connector or "")[:32],
        snapshot if is_read and snapshot != "false" else "",
        str(server or "")[:256],
    )


@fallback(lambda call: 30 * len(call.owners))
@routine
def _describe(
    kinds: Bytes, cells: Ints, text: Bytes, owners: Ints, table: Ints, hashes: Ints
) -> None:
    """Fill in `table` but for its labels, and give each event a hash that stands for its label."""
    for i in range(len(owners)):
        owner = np.uint64(owners[i])
        commit, change, lsn = _position(kinds, cells, text, np.uint64(i))
        table[COMMIT, owner], table[CHANGE, owner], table[LSN, owner] = commit, change, lsn
        table[TIME, owner] = max(_natural(kinds, cells, _TIME, np.uint64(i)), 0)
        hashes[i] = table[OP, owner] == ord("r")
    # One field at a time, since its length seldom changes from one event to the next.
    for slot in range(_DB, _SNAPSHOT + 1):
        for i in range(len(owners)):
            kind, cell = kinds[slot, i], cells[slot, i]
            start, size = cell >> SPAN_BITS, cell & SPAN_MASK if kind == TEXT else 0
            label = _mix(hashes[i], cell if kind == INT else size * 256 + int(np.int64(kind)))
            while size > 0:
                label = _mix(label, word_at(text, start) << 8 * max(8 - size, 0))
                start, size = start + 8, size - 8
            hashes[i] = label


@leaf
def _mix(state: int, word: int) -> int:
    """The multiplication does not wait for the state, so those of several words overlap."""
    word = int((np.int64(word) ^ word >> 32) * 0x2545F4914F6CDD1D)
    return int((np.int64(state) << 7 | state >> 57 & 0x7F) ^ word)


@leaf
def _natural(kinds: Bytes, cells: Ints, slot: int, i: np.uint64) -> int:
    return cells[slot, i] if kinds[slot, i] == INT and 0 <= cells[slot, i] < 2**62 else -1


@leaf
def _position(kinds: Bytes, cells: Ints, text: Bytes, i: np.uint64) -> tuple[int, int, int]:
    """An event's COMMIT, CHANGE and LSN."""
    if kinds[_SEQUENCE, i] == TEXT:
        # PostgreSQL: the previous commit's LSN, then this change's. The second alone does not
        # rise, since transactions interleave in the log and are sent in the order of their commits.
        at = cells[_SEQUENCE, i] >> SPAN_BITS
        end = at + (cells[_SEQUENCE, i] & SPAN_MASK)
        if peek(text, at, end) == ord("["):
            commit, at = _item(text, at + 1, end, ord(","))
            change, at = _item(text, at, end, ord("]"))
            if at == end and change >= 0:
                return max(commit, 0), change, change
    position = _natural(kinds, cells, _POS, i)
    if kinds[_FILE, i] == TEXT and position >= 0:
        # MySQL and MariaDB: the number that ends the binlog's name, a byte in it, and a row.
        start = cells[_FILE, i] >> SPAN_BITS
        at = end = start + (cells[_FILE, i] & SPAN_MASK)
        while at > start and ord("0") <= byte(text, at - 1) <= ord("9"):
            at -= 1
        if 0 < end - at <= 9 and at > start and byte(text, at - 1) == ord("."):
            lsn = (
                int(np.int64(read_digits(text, at, end, np.uint64(0))[0])) << 32 | position % 2**32
            )
            return lsn, max(_natural(kinds, cells, _ROW, i), 0), lsn
    return -1, -1, _natural(kinds, cells, _LSN, i)


@leaf
def _item(text: Bytes, at: int, end: int, closer: int) -> tuple[int, int]:
    """A number in a list, or -1 for null; and where its `closer` ends, or past `end`."""
    at = _skip_quotes(text, at, end)
    digits, after = read_digits(text, at, end, np.uint64(0))
    number = int(np.int64(digits))
    if at + 4 <= end and le32(text, at) == _NULL:
        number, after = -1, at + 4
    stop = _skip_quotes(text, after, end)
    return number, stop + 1 if 0 < after - at <= 18 and peek(text, stop, end) == closer else end + 1


@leaf
def _skip_quotes(text: Bytes, at: int, end: int) -> int:
    while peek(text, at, end) in (ord('"'), ord(" ")):
        at += 1
    return at
