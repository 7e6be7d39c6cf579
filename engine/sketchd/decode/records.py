"""The stages before the mapper: from messages to the columns of their records."""

from collections.abc import Sequence
from threading import Event
from typing import Any, NamedTuple

import numpy as np

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_VALUE, is_metadata
from sketchd.decode.columns import OTHER, TEXT, Columns
from sketchd.decode.defaults import Defaults
from sketchd.decode.formats import debezium, envelopes
from sketchd.decode.formats.change_events import split_events
from sketchd.decode.formats.column_builder import ColumnBuilder
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.library import LibraryParser
from sketchd.decode.formats.parsers import compiled_parsers
from sketchd.decode.formats.primitives import mistaken_type
from sketchd.decode.metadata import MetadataReader
from sketchd.decode.updates import DecodeStats
from sketchd.log.messages import VALUE_SIZE, Messages


class Records(NamedTuple):
    """Messages as records that are ready to map."""

    #: A slot for each of `RecordReader.fields`. Refused messages have no records here.
    columns: Columns
    #: Why messages were refused, by their index.
    reasons: dict[int, str]
    stats: DecodeStats
    #: With `cdc` and no `sql`: the `EVENT_FIELDS` of each message that is one change event, and
    #: by index, a hash of the rows of those that have no key.
    events: Columns | None = None
    digests: dict[int, int] = {}


def in_slot_order(fields: Sequence[str]) -> tuple[str, ...]:
    """The distinct fields, with those of the message's value before its metadata."""
    return tuple(sorted(dict.fromkeys(fields), key=is_metadata))


class RecordReader:
    """Parses the format, runs the query if there is one, and adds metadata and defaults.

    Args:
        fields: The fields to read.
        stream: Says how.
        config: Gives the limits and the schema registry.
        stop: Ends a wait for the schema registry.
        compiled: False leaves every message to its format's library, to compare the two.
    """

    def __init__(
        self, fields: Sequence[str], stream: Stream, config: Config, stop: Event, *, compiled: bool
    ) -> None:
        #: The field in each slot of the columns.
        self.fields, self.stream = in_slot_order(fields), stream
        of_value = [field for field in self.fields if not is_metadata(field)]
        self._of_value, of_metadata = of_value, self.fields[len(of_value) :]

        self._sql, self._compiled = None, {}
        if stream.sql:
            from sketchd.decode.sql import SqlStage

            self._library = LibraryParser(list(stream.fields), stream, config, stop)
            self._sql = SqlStage(stream, of_value, self._library, config, compiled=compiled)
        else:
            self._library = LibraryParser(of_value, stream, config, stop)
            if compiled:
                loaders, max_bytes = self._library.loaders, config.limits.message_bytes
                self._compiled = compiled_parsers(of_value, stream, loaders, max_bytes)
        self._wrapped_numbers = [
            slot
            for slot, field in enumerate(of_value)
            if field in stream.number_fields and not (stream.cdc or envelopes.is_wrapped([field]))
        ]
        self._metadata = MetadataReader(of_metadata, stream, config, stop) if of_metadata else None
        self._defaults = Defaults(
            {slot: stream.defaults[f] for slot, f in enumerate(self.fields) if f in stream.defaults}
        )

    def read(self, messages: Messages) -> Records:
        records = self._read_values(messages)
        columns, reasons, suspects = records.columns, records.reasons, {}
        if self._metadata:
            columns, bad_metadata = self._metadata.add(columns, messages)
            if bad_metadata:
                columns = columns.without(bad_metadata)
                reasons = {**bad_metadata, **reasons}
            suspects = self._metadata.suspects(columns)
        unopened = sum(rejection.messages for rejection in messages.unreadable)
        stats = records.stats + DecodeStats(
            unopened, present=self._presence(columns), suspects=suspects
        )
        return records._replace(columns=self._defaults.fill(columns), reasons=reasons, stats=stats)

    def is_one_record(self, messages: Messages, index: int) -> bool:
        """Whether an accepted message is a single record or block, and not a list of them."""
        format = messages.format or self.stream.format
        return len(self._library.records(messages, index, format)) == 1

    def _read_values(self, messages: Messages) -> Records:
        format, sizes = messages.format or self.stream.format, messages.table[:, VALUE_SIZE]
        if self._sql:
            columns, reasons, stats = self._sql.columns(messages, format)
            return Records(columns, reasons, stats + DecodeStats(int(np.count_nonzero(sizes >= 0))))
        (columns, missed), events = self._read_compiled(messages, format)
        left = np.flatnonzero(missed)
        with_value = left[sizes[left] >= 0].tolist()
        decoded: dict[int, Any] = {}
        rest, reasons, suspects = self._library.parse(messages, format, with_value, decoded)
        columns = columns.merged(rest)
        if MESSAGE_VALUE in self.stream.number_fields:
            suspects |= mistaken_type(format, columns.cells[self._of_value.index(MESSAGE_VALUE)])
        stats = DecodeStats(len(messages) - len(left) + len(with_value), suspects=suspects)
        if events is None:
            return Records(columns, reasons, stats)
        builder = ColumnBuilder(len(debezium.EVENT_FIELDS))
        for index, event in decoded.items():
            builder.add(debezium.event_values(event), None, index, 1)
        digests = {i: debezium.rows_digest(e) for i, e in decoded.items() if not messages.key(i)}
        events = events.merged(builder.columns())
        return Records(columns, reasons, stats, events, digests)

    def _read_compiled(self, messages: Messages, format: str) -> tuple[Parsed, Columns | None]:
        """What a compiled parser takes, which may be nothing; and with `cdc`, its events."""
        if format not in self._compiled:
            nothing = np.empty(0, np.int64)
            events = Columns.missing(len(debezium.EVENT_FIELDS), nothing)
            columns = Columns.missing(len(self._of_value), nothing)
            missed = np.ones(len(messages), np.bool_)
            return Parsed(columns, missed), events if self.stream.cdc else None
        parsed = self._compiled[format](messages)
        if self.stream.cdc:
            return split_events(parsed, messages, self._of_value, self.stream)
        # Text in `payload.price` may be base64, and only the library reads the schema.
        is_text = parsed.columns.kinds[self._wrapped_numbers] == TEXT
        if is_text.any():
            parsed = parsed.less(parsed.columns.owners[is_text.any(axis=0)])
        return parsed, None

    def _presence(self, columns: Columns) -> dict[str, int]:
        """For each field of `where` and `defaults`, the records in which it has a plain value."""
        return {
            field: int(np.count_nonzero(~columns.is_absent(slot) & (columns.kinds[slot] != OTHER)))
            for slot, field in enumerate(self.fields)
            if field in self.stream.where or field in self.stream.defaults
        }
