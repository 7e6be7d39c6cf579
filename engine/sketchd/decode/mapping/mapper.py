"""Turns columns into updates by a stream's field names, whatever the format was."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.api.sketch import Shape
from sketchd.config import Stream
from sketchd.decode.columns import NULL, Columns
from sketchd.decode.mapping import conversions, reasons
from sketchd.decode.mapping.filters import Filter
from sketchd.decode.row_batch import RowBatch, RowColumns
from sketchd.decode.times import LAST_TIME, TimeReader, implausible
from sketchd.decode.updates import DecodeStats, Updates
from sketchd.log import Partition
from sketchd.log.messages import OFFSET, TIME, Messages
from sketchd.native import Floats, Ints, Mask


class Positions(NamedTuple):
    """Where records stand in the log: record i has the offset `offsets[sources[i]]`."""

    partition: Partition
    offsets: Ints
    #: Kafka's timestamps, indexed as `offsets` is.
    times: Ints
    sources: Ints

    @classmethod
    def of(cls, messages: Messages, owners: Ints) -> Self:
        return cls(messages.partition, messages.table[:, OFFSET], messages.table[:, TIME], owners)


class Mapper:
    """Keeps no state, so mapping the same records again with the opposite sign cancels them.

    Args:
        stream: Says which field is what.
        fields: The field in each slot of the columns.
        group_by: The fields that make a record's group.
        timed: Whether updates need event times, for a window or a half-life.
    """

    def __init__(
        self, stream: Stream, fields: Sequence[str], group_by: Sequence[str], timed: bool
    ) -> None:
        self.stream, self.fields, self.group_by, self.timed = stream, fields, group_by, timed
        self._column_keys = Keys.of(stream.columns or ())
        self._filters = {fields.index(f): Filter(values) for f, values in stream.filters.items()}
        self._time_reader = TimeReader(stream)
        needed = {*stream.key_fields, *stream.number_fields, *group_by, stream.time}
        is_table = stream.cdc or stream.latest
        self._null_slots = [slot for slot, f in enumerate(fields) if is_table and f in needed]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It never changes, so copies of a sketch's state share it.

    def apply(self, columns: Columns, positions: Positions) -> tuple[Updates, dict[int, str]]:
        """The updates, and a reason for each owner that is left out because a cell does not fit."""
        stream, passing = self.stream, self.passes_filters(columns)
        is_wanted = passing & ~self.has_null(columns) if self._null_slots else passing
        read = _FieldReader(columns, stream, self.fields, is_wanted)
        named_by = stream.key or stream.row
        # Few methods need the names that unnamed rows are given.
        rows = read.keys(named_by) if named_by else partial(self._places, positions)
        cols = read.keys(stream.col) if stream.col else None
        values = read.table(stream.number_fields)
        categories = [read.category(field) for field in stream.categories or ()]
        signs = columns.signs
        if stream.retract:
            signs = read.signs(stream.retract) * (1 if signs is None else signs)
        groups = read.keys(self.group_by) if self.group_by else None
        times = read.times(stream.time, self._time_reader) if stream.time else None
        if not self.timed:
            times = None
        elif times is None:
            times = positions.times[positions.sources].clip(0, LAST_TIME - 1)

        batch = self._batch(rows, cols, values, categories, len(columns))
        updates = Updates(batch, columns.owners, times, groups)
        if signs is not None:
            updates = replace(updates, batch=updates.scaled(signs))
        if not (kept := read.kept()).all():
            updates = updates[np.flatnonzero(kept)]
            times = updates.times
        suspects = {**read.suspects, **({} if times is None else implausible(times, stream.time))}
        stats = DecodeStats(0, len(columns), int(np.count_nonzero(passing)), suspects=suspects)
        return replace(self._mark_lines(updates), stats=stats), read.reasons

    def passes_filters(self, columns: Columns) -> Mask:
        passing = np.ones(len(columns), np.bool_)
        for slot, filter in self._filters.items():
            passing &= filter.matches(columns, slot)
        return passing

    def has_null(self, columns: Columns) -> Mask:
        """A table's rows that a NULL leaves out, as it does in SQL's own aggregates."""
        found: Mask = (columns.kinds[self._null_slots] == NULL).any(axis=0)
        return found

    def _batch(
        self,
        rows: Keys | Callable[[], Keys],
        cols: Keys | None,
        values: Floats,
        categories: list[Keys],
        count: int,
    ) -> UpdateBatch:
        names = rows if callable(rows) else lambda: rows
        marks = np.ones(count) if self.stream.shape in (Shape.ROWS, Shape.COLUMNS) else None
        if self.stream.columns:
            ones = np.ones((len(categories), count))
            cells = np.concatenate([values, ones]) if categories else values
            return RowBatch.build(names, self._row_columns(count, categories), cells, marks)
        amounts = values[0] if len(values) else np.full(count, self.stream.value, np.float64)
        cols = Keys.of(np.zeros(count, np.int64)) if cols is None else cols
        return UpdateBatch(names(), cols, amounts, marks)

    def _row_columns(self, count: int, categories: list[Keys]) -> RowColumns:
        """The listed columns, and then the column of each category's value."""
        keys = self._column_keys
        if not categories:
            return RowColumns(keys)
        places = np.arange(len(keys) + len(categories))[:, None].repeat(count, axis=1)
        for at, category in enumerate(categories, len(keys)):
            distinct, codes = category.distinct
            places[at] = len(keys) + codes
            keys = Keys.concatenate([keys, distinct])
        return RowColumns(keys, places)

    def _places(self, positions: Positions) -> Keys:
        """Names for rows that have none: partition, offset and position in the message.

        They read 2:1045:0, or sales:2:1045:0 where the stream has several topics.
        """
        partition, index = positions.partition, positions.sources
        within = np.arange(len(index)) - np.searchsorted(index, index)
        numbers = np.full(len(index), partition.number), positions.offsets[index], within
        parts = [Keys.of(part) for part in numbers]
        if len(self.stream.topics) > 1:
            parts.insert(0, Keys.of([partition.topic])[np.zeros(len(index), np.int64)])
        return conversions.joined(parts, ":")[0]

    def _mark_lines(self, updates: Updates) -> Updates:
        """Put the entries of each whole row or column together, and mark only its first."""
        batch = updates.batch
        if self.stream.columns or batch.marks is None or not len(batch):
            return updates
        lines = batch.rows if self.stream.shape is Shape.ROWS else batch.cols
        traits = np.stack([lines.ids, batch.marks.astype(np.int64), updates.owners])
        order = np.lexsort(traits)
        starts = np.concatenate([[True], np.diff(traits[:, order]).any(axis=0)])
        # Give a whole row or column its first entry's time and group, so that it is not split.
        first = order[np.flatnonzero(starts)[np.cumsum(starts) - 1]]
        return replace(
            updates[first], batch=replace(batch[order], marks=batch.marks[order] * starts)
        )


class _FieldReader:
    """Converts columns, and collects the messages in which a `passing` record has a misfit."""

    def __init__(
        self, columns: Columns, stream: Stream, fields: Sequence[str], passing: Mask
    ) -> None:
        self._columns, self._stream, self._passing = columns, stream, passing
        self._slot = fields.index
        self.reasons: dict[int, str] = {}
        self.suspects: Counter[str] = Counter()

    def keys(self, fields: Sequence[str]) -> Keys:
        parts = []
        for field in fields:
            keys, fits = conversions.keys(self._columns, self._slot(field))
            self._refuse(field, fits, lambda _: reasons.A_KEY)
            parts.append(keys)
        if len(parts) > 1:
            keys, fits = conversions.joined(parts)
            self._refuse(fields[0], fits, lambda _: f"part of {reasons.A_KEY}")
        return keys

    def category(self, field: str) -> Keys:
        columns, fits = conversions.category_columns(self._columns, self._slot(field), field)
        self._refuse(field, fits, lambda _: reasons.A_CATEGORY)
        return columns

    def table(self, fields: Sequence[str]) -> Floats:
        """A row of numbers for each field."""
        columns, slots = self._columns, np.array([*map(self._slot, fields)], np.int64)
        table, fit = conversions.plain_numbers(columns.kinds, columns.cells, slots)
        for row in np.flatnonzero(~fit).tolist():
            table[row] = self._numbers(fields[row])
        return table

    def _numbers(self, field: str) -> Floats:
        numbers, fits = conversions.numbers(self._columns, self._slot(field))
        refused = self._refuse(field, fits, lambda _: reasons.A_NUMBER)
        if count := sum(map(reasons.looks_like_base64, refused)):
            self.suspects[reasons.BASE64.format(field)] += count
        return numbers

    def times(self, field: str, reader: TimeReader) -> Ints:
        times, fits = reader.read(self._columns, self._slot(field))
        self._refuse(field, fits, reader.reason)
        return times

    def signs(self, field: str) -> Floats:
        is_set, fits = conversions.flags(self._columns, self._slot(field))
        self._refuse(field, fits, lambda _: reasons.A_FLAG)
        return np.where(is_set, -1.0, 1.0)

    def kept(self) -> Mask:
        """The records that pass the filters, and whose message has no misfit."""
        if not self.reasons:
            return self._passing
        return self._passing & ~np.isin(self._columns.owners, list(self.reasons))

    def _refuse(self, field: str, fits: Mask, expected: Callable[[Any], str]) -> list[Any]:
        """Give each message with a misfit a reason. Returns the first misfit value of each."""
        if fits.all():
            return []
        columns, slot, values = self._columns, self._slot(field), []
        misfits = np.flatnonzero(self._passing & ~fits)
        owners, first = np.unique(columns.owners[misfits], return_index=True)
        for owner, record in zip(owners.tolist(), misfits[first].tolist(), strict=True):
            values.append(columns.value(slot, record))
            if owner not in self.reasons:
                wanted = expected(values[-1])
                self.reasons[owner] = reasons.misfit(
                    self._stream, field, columns, slot, record, wanted
                )
        return values
