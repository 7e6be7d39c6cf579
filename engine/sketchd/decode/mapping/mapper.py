"""A stream's field mapping: from items to updates, whatever the format was."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sketchd.api.batch import MAX_VALUE, UpdateBatch
from sketchd.api.keys import MAX_KEY_BYTES, Keys
from sketchd.api.sketch import Shape
from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.columns import MISSING, TEXT, Columns
from sketchd.decode.mapping import conversions
from sketchd.decode.times import column as time_column
from sketchd.decode.updates import Updates
from sketchd.log.messages import OFFSET, TIME, Messages
from sketchd.native import Floats, Ints, Mask

T = TypeVar("T")

_A_KEY = f"a string or an integer of at most {MAX_KEY_BYTES} bytes"
_A_NUMBER = f"a finite number of at most {MAX_VALUE:g}"
_A_TIME = "an epoch time or an ISO 8601 date and time, from 1970 on"
_DECIMAL_HINT = ". A decimal in base64 needs its schema; or set decimal.handling.mode=string"


class Mapper:
    def __init__(self, stream: Stream, group_by: Sequence[str], timed: bool) -> None:
        self.stream, self.group_by, self.timed = stream, group_by, timed
        self.fields = tuple(dict.fromkeys((*stream.read_fields, *group_by)))
        self._columns = Keys.of(stream.columns or ())
        # A wrapped record shows by its missing fields. Where none is needed, look for the wrapper.
        needs_none = set(self.fields) <= {MESSAGE_KEY, stream.retract}
        self.compiled_fields = (*self.fields, "payload") if needs_none else self.fields

    def apply(
        self, items: Columns, messages: Messages, *, final: bool
    ) -> tuple[Updates, dict[int, str]]:
        """The updates, and the messages left out whole because an item of theirs does not fit.

        Reasons are worded only when `final`; until then a missing filter field is also in doubt,
        since the record may be inside a wrapper.
        """
        stream, read = self.stream, _Reader(items, self, final)
        if len(items.kinds) > len(self.fields):
            read.doubt(items.kinds[-1] != MISSING)
        for field, wanted in stream.where.items():
            read.filter(field, wanted)

        named_by = stream.key or stream.row
        rows = read.keys(named_by) if named_by else _places(items.owners, messages)
        cols = read.keys(stream.col) if stream.col else None
        values = [read.numbers(field) for field in stream.number_fields]
        signs = read.signs(stream.retract) if stream.retract else items.signs
        groups = read.keys(self.group_by) if self.group_by else None
        times = read.times(stream.time) if stream.time else None
        if times is None and self.timed:
            times = messages.table[items.owners, TIME].clip(0, time_column.LAST_TIME - 1)

        if stream.columns:
            width, count = len(stream.columns), len(items)
            item_of = np.repeat(np.arange(count), width)
            batch = UpdateBatch(
                rows[item_of],
                self._columns[np.tile(np.arange(width), count)],
                np.stack(values, axis=1).ravel(),
            )
        else:
            item_of = slice(None)  # type: ignore[assignment]
            amounts = values[0] if values else np.full(len(items), stream.value, np.float64)
            cols = Keys.of(np.zeros(len(items), np.int64)) if cols is None else cols
            batch = UpdateBatch(rows, cols, amounts)
        if stream.shape in (Shape.ROWS, Shape.COLUMNS):
            batch = replace(batch, marks=np.ones(len(batch)))
        updates = Updates(
            batch if signs is None else batch.scaled(signs[item_of]),
            items.owners[item_of],
            times[item_of] if self.timed and times is not None else None,
            None if groups is None else groups[item_of],
        )
        kept = read.kept()
        updates = updates if kept.all() else updates[np.flatnonzero(kept[item_of])]
        return self._mark_lines(updates), read.reasons

    def _mark_lines(self, updates: Updates) -> Updates:
        """Gather each whole line's entries, and leave a mark on its first alone."""
        batch = updates.batch
        if batch.marks is None or not len(batch):
            return updates
        if self.stream.columns:
            starts = np.arange(len(batch)) % len(self.stream.columns) == 0
        else:
            lines = batch.rows if self.stream.shape is Shape.ROWS else batch.cols
            traits = np.stack([lines.ids, batch.marks.astype(np.int64), updates.owners])
            order = np.lexsort(traits)
            starts = np.concatenate([[True], np.diff(traits[:, order]).any(axis=0)])
            updates, batch = updates[order], batch[order]
            # A line stays in one window and one group: its first entry's.
            first = np.flatnonzero(starts)[np.cumsum(starts) - 1]
            updates = replace(updates[first], batch=batch)
        return replace(updates, batch=replace(batch, marks=batch.marks * starts))


class _Reader:
    """Reads the columns of some items, and notes the messages that hold a misfit."""

    def __init__(self, items: Columns, mapping: Mapper, final: bool) -> None:
        self._items, self._mapping, self._final = items, mapping, final
        self._slot = mapping.fields.index
        self._passing = np.ones(len(items), np.bool_)
        self.reasons: dict[int, str] = {}

    def doubt(self, which: Mask) -> None:
        self._check("", None, ~which, "")

    def filter(self, field: str, wanted: str | int | bool) -> None:
        slot = self._slot(field)
        if not self._final:
            self.doubt(self._items.kinds[slot] == MISSING)
        self._passing &= conversions.equals(self._items, slot, wanted)

    def keys(self, fields: Sequence[str]) -> Keys:
        parts = [
            self._check(f, *conversions.keys(self._items, self._slot(f)), _A_KEY) for f in fields
        ]
        if len(parts) == 1:
            return parts[0]
        return self._check(fields[0], *conversions.joined(parts), f"part of {_A_KEY}")

    def numbers(self, field: str) -> Floats:
        return self._check(field, *conversions.numbers(self._items, self._slot(field)), _A_NUMBER)

    def times(self, field: str) -> Ints:
        unit = self._mapping.stream.time_unit
        return self._check(field, *time_column.times(self._items, self._slot(field), unit), _A_TIME)

    def signs(self, field: str) -> Floats:
        is_set = self._check(
            field, *conversions.flags(self._items, self._slot(field)), "true or false"
        )
        return np.where(is_set, -1.0, 1.0)

    def kept(self) -> Mask:
        if not self.reasons:
            return self._passing
        return self._passing & ~np.isin(self._items.owners, list(self.reasons))

    def _check(self, field: str, column: T, fits: Mask, expected: str) -> T:
        if not fits.all():
            misfits = np.flatnonzero(self._passing & ~fits)
            owners, first = np.unique(self._items.owners[misfits], return_index=True)
            for owner, item in zip(owners.tolist(), misfits[first].tolist(), strict=True):
                self.reasons.setdefault(owner, self._reason(field, item, expected))
        return column

    def _reason(self, field: str, item: int, expected: str) -> str:
        if not self._final:
            return ""
        slot = self._slot(field)
        may_be_decimal = expected is _A_NUMBER and self._items.kinds[slot, item] == TEXT
        hint = _DECIMAL_HINT if may_be_decimal and self._mapping.stream.cdc else ""
        if field == MESSAGE_KEY and self._items.kinds[slot, item] == MISSING:
            return "the message's key is missing or is not UTF-8 text"
        return f"field {field!r} is {self._items.describe(slot, item)}; expected {expected}{hint}"


def _places(owners: Ints, messages: Messages) -> Keys:
    """Names for rows that have none: partition, offset and position in the message, as 2:1045:0."""
    within = np.arange(len(owners)) - np.searchsorted(owners, owners)
    parts = np.full(len(owners), messages.partition.number), messages.table[owners, OFFSET], within
    return conversions.joined([Keys.of(part) for part in parts], ":")[0]
