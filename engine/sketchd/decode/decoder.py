"""Runs the stages of decoding for one view of a stream."""

from collections.abc import Sequence
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import numpy as np

from sketchd.config import Config, View
from sketchd.config.streams import MESSAGE_VALUE, PRIMITIVE_FORMATS, is_metadata
from sketchd.decode.columns import OTHER, TEXT, Columns
from sketchd.decode.defaults import Defaults
from sketchd.decode.formats import envelopes
from sketchd.decode.formats.compiled.parser import FORMATS, CompiledParser
from sketchd.decode.formats.library import LibraryParser, indexes_the_value
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.formats.primitives import PrimitiveParser
from sketchd.decode.mapping.mapper import Mapper, Positions
from sketchd.decode.metadata import MetadataReader
from sketchd.decode.updates import DecodeStats, Updates
from sketchd.log.messages import VALUE_SIZE, Messages


class Parsed(NamedTuple):
    """Messages as records that are ready to map."""

    #: A slot for each of `Decoder.fields`. Refused messages have no records here.
    columns: Columns
    #: Why messages were refused, by their index.
    reasons: dict[int, str]
    stats: DecodeStats


class Decoder:
    """The same messages give the same updates, however they are split up. Threads may share it.

    Parameters
    ----------
    config, view
        The job, and the stream and grouping to decode for.
    stop
        Ends a wait for the schema registry.
    compiled
        False leaves every message to its format's library, so that the two can be compared.
    """

    def __init__(self, config: Config, view: View, stop: Event, *, compiled: bool = True) -> None:
        self.stream = stream = config.streams[view.stream]
        named = dict.fromkeys((*stream.read_fields, *view.group_by))
        of_value = [field for field in named if not is_metadata(field)]
        of_metadata = [field for field in named if is_metadata(field)]
        #: The field in each slot of the columns.
        self.fields = (*of_value, *of_metadata)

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
        timed = any(s.window or s.half_life for s in config.sketches.values() if view in s.views)
        self.mapper = Mapper(stream, self.fields, view.group_by, timed)

    def decode(self, messages: Messages) -> Updates:
        columns, unreadable, stats = self.parse(messages)
        updates, misfits = self.mapper.apply(columns, Positions.of(messages, columns.owners))
        refused = [messages.reject(*pair) for pair in sorted({**unreadable, **misfits}.items())]
        rejections = (*messages.unreadable, *refused)
        return replace(updates, rejections=rejections, stats=stats + updates.stats)

    def parse(self, messages: Messages) -> Parsed:
        """Every stage before the mapper."""
        columns, reasons, tombstones = self._read_values(messages)
        suspects = {}
        if self._metadata:
            columns, bad_metadata = self._metadata.add(columns, messages)
            if bad_metadata:
                columns = columns[~np.isin(columns.owners, list(bad_metadata))]
                reasons = {**bad_metadata, **reasons}
            suspects = self._metadata.suspects(columns)
        unopened = sum(rejection.messages for rejection in messages.unreadable)
        count = len(messages) - tombstones + unopened
        stats = DecodeStats(count, present=self._presence(columns), suspects=suspects)
        return Parsed(self._defaults.fill(columns), reasons, stats)

    def _read_values(self, messages: Messages) -> tuple[Columns, dict[int, str], int]:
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
            rest, reasons = self._library.parse(messages, format, with_value)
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
