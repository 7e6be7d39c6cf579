"""The stages before the mapper: from messages to the columns of their records."""

from collections.abc import Sequence
from threading import Event
from typing import NamedTuple

import numpy as np

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_VALUE, PRIMITIVE_FORMATS, is_metadata
from sketchd.decode.columns import OTHER, TEXT, Columns
from sketchd.decode.defaults import Defaults
from sketchd.decode.formats import envelopes
from sketchd.decode.formats.compiled.parser import FORMATS, CompiledParser
from sketchd.decode.formats.debezium import ChangeEvent
from sketchd.decode.formats.library import LibraryParser, indexes_the_value
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.formats.primitives import PrimitiveParser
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
    #: With `cdc` and no `sql`, each message's change event, by its index.
    events: dict[int, ChangeEvent]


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
        of_metadata = self.fields[len(of_value) :]

        self._sql, self._compiled = None, {}
        if stream.sql:
            from sketchd.decode.sql import SqlStage

            self._library = LibraryParser(list(stream.fields), stream, config, stop)
            self._sql = SqlStage(stream, of_value, self._library, config, compiled=compiled)
        else:
            self._library = LibraryParser(of_value, stream, config, stop)
            if compiled and not stream.cdc:
                self._compiled = _compiled_parsers(of_value, config.limits.message_bytes)
        self._wrapped_numbers = [
            slot
            for slot, field in enumerate(of_value)
            if field in stream.number_fields and not envelopes.is_wrapped([field])
        ]
        self._metadata = MetadataReader(of_metadata, stream, config, stop) if of_metadata else None
        self._defaults = Defaults(
            {slot: stream.defaults[f] for slot, f in enumerate(self.fields) if f in stream.defaults}
        )

    def read(self, messages: Messages) -> Records:
        events: dict[int, ChangeEvent] = {}
        columns, reasons, tombstones = self._read_values(messages, events)
        suspects = {}
        if self._metadata:
            columns, bad_metadata = self._metadata.add(columns, messages)
            if bad_metadata:
                columns = columns.without(bad_metadata)
                reasons = {**bad_metadata, **reasons}
            suspects = self._metadata.suspects(columns)
        unopened = sum(rejection.messages for rejection in messages.unreadable)
        count = len(messages) - tombstones + unopened
        stats = DecodeStats(count, present=self._presence(columns), suspects=suspects)
        return Records(self._defaults.fill(columns), reasons, stats, events)

    def is_one_record(self, messages: Messages, index: int) -> bool:
        """Whether an accepted message is a single record or block, and not a list of them."""
        format = messages.format or self.stream.format
        return len(self._library.records(messages, index, format)) == 1

    def _read_values(
        self, messages: Messages, events: dict[int, ChangeEvent]
    ) -> tuple[Columns, dict[int, str], int]:
        """The records in the values, reasons for refused messages, and the count of tombstones."""
        format, sizes = messages.format or self.stream.format, messages.table[:, VALUE_SIZE]
        if self._sql:
            return *self._sql.columns(messages, format), int(np.count_nonzero(sizes < 0))
        if format in self._compiled:
            columns, missed = self._compiled[format].parse(messages, format)
            if (is_text := columns.kinds[self._wrapped_numbers] == TEXT).any():
                # Text in `payload.price` may be base64, and only the library reads the schema.
                missed[columns.owners[is_text.any(axis=0)]] = True
                columns = columns[~missed[columns.owners]]
            left = np.flatnonzero(missed)
        else:
            columns, left = None, np.arange(len(messages))
        with_value = left[sizes[left] >= 0].tolist()
        reasons: dict[int, str] = {}
        if columns is None or with_value:
            rest, reasons = self._library.parse(messages, format, with_value, events)
            columns = rest if columns is None else columns.merged(rest)
        return columns, reasons, len(left) - len(with_value)

    def _presence(self, columns: Columns) -> dict[str, int]:
        """For each field of `where` and `defaults`, the records in which it has a plain value."""
        return {
            field: int(np.count_nonzero(~columns.is_absent(slot) & (columns.kinds[slot] != OTHER)))
            for slot, field in enumerate(self.fields)
            if field in self.stream.where or field in self.stream.defaults
        }


def _compiled_parsers(
    fields: Sequence[str], max_bytes: int
) -> dict[str, CompiledParser | PrimitiveParser]:
    """By format, the parsers that can read these fields from whole fetches."""
    parsers: dict[str, CompiledParser | PrimitiveParser] = {}
    if set(fields) <= {MESSAGE_VALUE}:
        parsers |= dict.fromkeys(PRIMITIVE_FORMATS, PrimitiveParser(bool(fields), max_bytes))
    aliases = [(slot, inner_path(f)) for slot, f in enumerate(fields) if inner_path(f) != f]
    # A path fills one slot only, and a message that is a list is taken for several records.
    if not (any(path in fields for _, path in aliases) or indexes_the_value(fields)):
        wrapper = envelopes.WRAPPER if envelopes.is_wrapped(fields) else ()
        parsers |= dict.fromkeys(FORMATS, CompiledParser(fields, max_bytes, aliases, wrapper))
    return parsers
