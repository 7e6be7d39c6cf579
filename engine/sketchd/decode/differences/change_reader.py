"""The stateless half of the stage: finds each record's id, and checks what will be kept."""

from dataclasses import replace
from threading import Event

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.api.keys import Keys
from sketchd.config import Config
from sketchd.config.streams import is_metadata
from sketchd.decode.columns import INT, TEXT, UNCHANGED, Columns
from sketchd.decode.differences.changes import Changes, Versions
from sketchd.decode.differences.events import ChangeEvents
from sketchd.decode.differences.ids import KeyIds, id_column
from sketchd.decode.formats.change_events import operations
from sketchd.decode.formats.debezium import PLACEHOLDER
from sketchd.decode.mapping import conversions, reasons
from sketchd.decode.mapping.mapper import Mapper, Positions
from sketchd.decode.records import RecordReader, Records
from sketchd.decode.updates import DecodeStats, Updates
from sketchd.log.messages import KEY_SIZE, OFFSET, TIME, VALUE_SIZE, Messages
from sketchd.native import Floats, Ints, Mask

_NULL_ROWS = "have a null in a field that is read, so their id is left out; `defaults` can fill it"
NAMELESS_TOMBSTONES = (
    "are tombstones whose message key does not give the id, so they removed nothing; use '@key' "
    "as the id, or set `key_format`"
)


class ChangeReader:
    """Threads may share it.

    While it works, the records carry their id in one more slot, and the sign -1 if they are not
    to be kept.

    Args:
        records: The stream's reader.
        mapper: The stream's mapper. A record that it would refuse never reaches a table.
        config: Gives the limits and the schema registry.
        stop: Ends a wait for the schema registry.
    """

    def __init__(self, records: RecordReader, mapper: Mapper, config: Config, stop: Event) -> None:
        self._mapper, self._stream = mapper, mapper.stream
        stream, ids = mapper.stream, mapper.stream.id_fields
        self._key_ids = KeyIds(stream, config, stop)
        self._id_is_metadata = all(map(is_metadata, ids))
        #: Reads ids and change events. It skips the query, which may drop the record.
        self._inputs = records
        if stream.sql:
            plain = stream.model_copy(update={"sql": None, "fields": {}, "where": {}})
            self._inputs = RecordReader(ids, plain, config, stop, compiled=True)

    def read(self, messages: Messages, records: Records) -> tuple[Updates, dict[int, str]]:
        """The records mapped as they stand, with `changes`; and reasons to refuse messages."""
        inputs = self._inputs.read(messages) if self._stream.sql else records
        refused, is_tombstone = (
            {**inputs.reasons, **records.reasons},
            messages.table[:, VALUE_SIZE] < 0,
        )
        columns, versions, key_is_not_id = records.columns, None, False
        if self._stream.id_fields:
            identified = self._with_ids(messages, columns, inputs.columns, refused)
            updates, identified = self._check(messages, identified, refused)
            key_is_not_id = self._key_differs(messages, identified)
            is_removal = is_tombstone & ~_follows_delete(inputs.events, refused, len(messages))
            identified, nameless = self._with_removals(messages, identified, is_removal, refused)
            stats = updates.stats + DecodeStats(suspects={NAMELESS_TOMBSTONES: nameless})
            updates, versions = replace(updates, stats=stats), self._versions(messages, identified)
        else:
            updates, misfits = self._mapper.apply(columns, Positions.of(messages, columns.owners))
            refused |= misfits
        events = None
        if inputs.events is not None:
            events = ChangeEvents.read(inputs.events.without(refused), inputs.digests, messages)
        changes = Changes(
            messages.partition,
            messages.table[:, OFFSET],
            messages.table[:, TIME],
            is_tombstone,
            columns.without(refused),
            versions,
            events,
            key_is_not_id,
        )
        return replace(updates, changes=changes), refused

    def _with_ids(
        self, messages: Messages, columns: Columns, inputs: Columns, refused: dict[int, str]
    ) -> Columns:
        """Refuses a message with a record that lacks its id, unless the filter skips that one."""
        stream, fields = self._stream, self._inputs.fields
        slots = [fields.index(field) for field in stream.id_fields]
        ids = id_column(inputs, dict(zip(stream.id_fields, slots, strict=True)), messages)
        lacks_id = ids.kinds[0] != INT
        if lacks_id.any():
            if stream.sql:
                matters = np.isin(inputs.owners, columns.owners)
            else:
                matters = self._mapper.passes_filters(inputs) | self._is_retracted(inputs)
            matters |= _signs(inputs) < 0
            fits = [conversions.keys(inputs, slot)[1] for slot in slots]
            for record in np.flatnonzero(lacks_id & matters).tolist():
                slot = next(s for s, fit in zip(slots, fits, strict=True) if not fit[record])
                reason = reasons.misfit(stream, fields[slot], inputs, slot, record, reasons.A_KEY)
                refused.setdefault(int(inputs.owners[record]), reason)
        if stream.sql:
            return _query_rows_with_ids(columns, ids[~lacks_id], refused).without(refused)
        both = columns.beside(ids)
        return (both[~lacks_id] if lacks_id.any() else both).without(refused)

    def _check(
        self, messages: Messages, columns: Columns, refused: dict[int, str]
    ) -> tuple[Updates, Columns]:
        """Decide which records are kept, and map them to refuse those that do not fit."""
        stream, mapper = self._stream, self._mapper
        columns = _with_unchanged_marked(columns) if stream.latest else columns
        is_kept = (_signs(columns) > 0) & ~self._is_retracted(columns)
        is_partial = (columns.kinds == UNCHANGED).any(axis=0)
        is_checked = is_kept & ~is_partial
        checked = replace(columns if is_checked.all() else columns[is_checked], signs=None)
        updates, misfits = mapper.apply(checked, Positions.of(messages, checked.owners))
        # A partial record is filtered later, once the table has supplied its other fields.
        passing, partial = mapper.passes_filters(columns) | is_partial, int(is_partial.sum())
        updates = replace(updates, stats=updates.stats + DecodeStats(0, partial, partial))
        if stream.counter:
            misfits |= _negative_totals(mapper, columns, is_kept & passing)
            columns, is_kept = columns[is_kept & passing], is_kept[is_kept & passing]
        elif not stream.cdc:  # There, a later event may build on any row, so all are kept.
            has_null = is_kept & passing & mapper.has_null(columns)
            stats = updates.stats + DecodeStats(suspects={_NULL_ROWS: int(has_null.sum())})
            updates, is_kept = replace(updates, stats=stats), is_kept & passing & ~has_null
        refused |= misfits
        return updates, replace(columns, signs=np.where(is_kept, 1.0, -1.0)).without(misfits)

    def _is_retracted(self, columns: Columns) -> Mask:
        if not self._stream.retract:
            return np.zeros(len(columns), np.bool_)
        return conversions.flags(columns, self._mapper.fields.index(self._stream.retract))[0]

    def _key_differs(self, messages: Messages, columns: Columns) -> bool:
        """Compare one message's key with its id, since a producer keys all its messages alike."""
        first = columns.owners[:1]
        if self._id_is_metadata or not len(first) or messages.table[first[0], KEY_SIZE] < 0:
            return False
        return bool((self._key_ids.read(messages, first).cells[0] != columns.cells[-1, 0]).any())

    def _with_removals(
        self, messages: Messages, columns: Columns, is_tombstone: Mask, refused: dict[int, str]
    ) -> tuple[Columns, int]:
        """Add a record that deletes each tombstone's id. Also counts those that give no id."""
        stream, is_empty = self._stream, is_tombstone
        if stream.latest and self._id_is_metadata and not stream.cdc:
            is_empty = np.ones(len(messages), np.bool_)  # An empty list is a version too.
            is_empty[columns.owners] = is_empty[list(refused)] = False
        if not len(indices := np.flatnonzero(is_empty)):
            return columns, 0
        ids = self._key_ids.read(messages, indices)
        # Under `cdc` the event before a tombstone has already deleted the row.
        nameless = 0 if stream.cdc else int(is_tombstone.sum() - is_tombstone[ids.owners].sum())
        return columns.merged(_deletions(ids, len(columns.kinds) - 1)), nameless

    def _versions(self, messages: Messages, columns: Columns) -> Versions:
        """Each record is a version of its id, except where `_whole_versions` joins some."""
        starts = np.ones(len(columns), np.bool_)
        if self._stream.latest and (columns.owners[1:] == columns.owners[:-1]).any():
            columns = columns[np.lexsort([columns.cells[-1], columns.owners])]
            owners, ids = columns.owners, columns.cells[-1]
            repeats = 1 + np.flatnonzero((owners[1:] == owners[:-1]) & (ids[1:] == ids[:-1]))
            whole = self._whole_versions(messages, columns, np.unique(owners[repeats]))
            starts[repeats[np.isin(owners[repeats], whole)]] = False
        fields = replace(columns, kinds=columns.kinds[:-1], cells=columns.cells[:-1], signs=None)
        return Versions(fields, columns.cells[-1], starts, _signs(columns) > 0)

    def _whole_versions(self, messages: Messages, columns: Columns, indices: Ints) -> Ints:
        """Of these messages that repeat an id, those in which its records belong together.

        They do as a query's rows, as a `whole` line, under one message key, or as a block with one
        id. In a list of records, a later one replaces an earlier.
        """
        if self._stream.sql or self._stream.whole or self._id_is_metadata:
            return indices
        first, last = (np.searchsorted(columns.owners, indices, side) for side in ("left", "right"))
        indices = indices[columns.cells[-1, first] == columns.cells[-1, last - 1]]
        return np.compress(
            [self._inputs.is_one_record(messages, i) for i in indices.tolist()], indices
        )


def _follows_delete(events: Columns | None, refused: dict[int, str], messages: int) -> Mask:
    """Debezium sends a tombstone after each delete, whose key therefore need not be read."""
    found = np.zeros(messages + 1, np.bool_)
    if events is not None:
        events = events.without(refused)
        found[events.owners + 1] = operations(events) == ord("d")
    return found[:-1]


def _signs(columns: Columns) -> Floats:
    return np.ones(len(columns)) if columns.signs is None else columns.signs


def _deletions(ids: Columns, fields: int) -> Columns:
    return replace(Columns.missing(fields, ids.owners).beside(ids), signs=-np.ones(len(ids)))


def _query_rows_with_ids(rows: Columns, ids: Columns, refused: dict[int, str]) -> Columns:
    """A query's rows get their message's id. A message that gave no row deletes its id."""
    owners, first, of_record = np.unique(ids.owners, return_index=True, return_inverse=True)
    for owner in ids.owners[ids.cells[0] != ids.cells[0, first[of_record]]].tolist():
        refused.setdefault(owner, "with `sql`, a message may hold the records of one id only")
    ids, rows = ids[first], rows[np.isin(rows.owners, owners)]
    rows = rows.beside(ids[np.searchsorted(owners, rows.owners)])
    return rows.merged(_deletions(ids[~np.isin(owners, rows.owners)], len(rows.kinds) - 1))


def _with_unchanged_marked(columns: Columns) -> Columns:
    """Debezium's placeholder says that the field has kept its value."""
    is_candidate = (columns.kinds == TEXT) & (columns.cells & SPAN_MASK == len(PLACEHOLDER))
    if not is_candidate.any():
        return columns
    kinds, wanted = columns.kinds.copy(), Keys.of([PLACEHOLDER]).ids[0]
    for slot in np.flatnonzero(is_candidate.any(axis=1)).tolist():
        kinds[slot, is_candidate[slot] & (conversions.keys(columns, slot)[0].ids == wanted)] = (
            UNCHANGED
        )
    return replace(columns, kinds=kinds)


def _negative_totals(mapper: Mapper, columns: Columns, is_checked: Mask) -> dict[int, str]:
    found = {}
    for field in mapper.stream.number_fields:
        slot = mapper.fields.index(field)
        is_negative = conversions.numbers(columns, slot)[0] < 0
        for record in np.flatnonzero(is_checked & is_negative).tolist():
            found[int(columns.owners[record])] = (
                f"field {field!r} is {columns.describe(slot, record)}; expected a running total, "
                "which is never negative. For a gauge, use `latest` in place of `counter`"
            )
    return found
