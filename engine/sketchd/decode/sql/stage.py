"""From a fetch of messages to the columns that the stream's query gives."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from threading import Event

import numpy as np

from sketchd.config import Config, Stream
from sketchd.config.streams import is_metadata
from sketchd.decode.columns import Columns
from sketchd.decode.formats.library import LibraryParser
from sketchd.decode.metadata import MetadataReader
from sketchd.decode.sql.binding import refuse_clock_keywords
from sketchd.decode.sql.json_reader import JsonReader
from sketchd.decode.sql.output import to_columns
from sketchd.decode.sql.query import Query
from sketchd.decode.sql.records import Batch, BatchBuilder, value_counts, with_metadata
from sketchd.decode.sql.rules import checked_query
from sketchd.decode.sql.schemas import SCHEMA_FORMATS, SchemaQueries
from sketchd.decode.sql.types import FieldType, declared_types
from sketchd.decode.updates import DecodeStats
from sketchd.errors import ConfigError, Stopped
from sketchd.log import Messages

_NEEDS_FIELDS = (
    "{} has no schema, so declare the types of the fields that the query reads, such as "
    'fields = {{ sku = "VARCHAR", qty = "DOUBLE" }}'
)


def check(stream: Stream, fields: Sequence[str], config: Config) -> None:
    """Raise `ConfigError` unless the stream's query may run, and gives the columns in `fields`."""
    _prepare(stream, [field for field in fields if not is_metadata(field)], config, Event())


class SqlStage:
    """Runs a stream's query. Threads may share it.

    Args:
        stream: Gives the query and the types of its input.
        fields: The output columns to give, one for each slot.
        library: Decodes the messages that are not plain JSON.
        config: Gives the limits and the schema registry.
        stop: Ends a wait for the schema registry.
        compiled: False leaves every message to the library, so that the two can be compared.
    """

    def __init__(
        self,
        stream: Stream,
        fields: Sequence[str],
        library: LibraryParser,
        config: Config,
        stop: Event | None = None,
        *,
        compiled: bool = True,
    ) -> None:
        self._width, self._library, self._has_zone = len(fields), library, bool(stream.time_zone)
        self._format, stop = stream.format, stop or Event()
        self._queries = _prepare(stream, fields, config, stop)
        self._declared, self._json = list(stream.fields), None
        if isinstance(self._queries, SchemaQueries):
            metadata = self._queries.metadata
        else:
            metadata = list(filter(is_metadata, stream.fields))
            types = _in_value(self._queries.types)
            has_paths = any("." in name or name.startswith("@") for name in types)
            if compiled and not (stream.cdc or has_paths):
                self._json = JsonReader(types, config.limits.message_bytes, self._has_zone)
        self._metadata = MetadataReader(metadata, stream, config, stop) if metadata else None

    def columns(
        self, messages: Messages, format: str
    ) -> tuple[Columns, dict[int, str], DecodeStats]:
        """The messages' rows in order, why any are refused, and what the query was given."""
        reasons: dict[int, str] = {}
        stats = DecodeStats()
        parts, owners, signs = [], [np.empty(0, np.int64)], [np.empty(0)]
        for query, batch in self._batches(messages, format, reasons):
            if self._metadata:
                types = {name: type for name, type in query.types.items() if is_metadata(name)}
                batch, misfits = with_metadata(
                    batch, self._metadata, types, self._has_zone, messages
                )
                reasons |= misfits
            counts = (
                pair for name in self._declared for pair in value_counts(name, batch.table[name])
            )
            stats += DecodeStats(queried=len(batch.owners), declared=dict(counts))
            for rows, records in query.run(batch.table, batch.owners, reasons):
                parts.append(rows)
                owners.append(batch.owners[records])
                signs.append(batch.signs[records])
        signed = np.concatenate(signs) if any((part < 0).any() for part in signs) else None
        return to_columns(parts, self._width, np.concatenate(owners), signed), reasons, stats

    def _batches(
        self, messages: Messages, format: str, reasons: dict[int, str]
    ) -> Iterator[tuple[Query, Batch]]:
        rest = np.arange(len(messages))
        if self._json and format == "json" and isinstance(self._queries, Query):
            table, owners, missed = self._json.read(messages)
            yield self._queries, Batch(table, owners, np.ones(len(owners)))
            rest = rest[missed]
        builders: dict[Query, BatchBuilder] = {}
        for index in rest.tolist():
            try:
                if records := self._library.records(messages, index, format):
                    query = self._query(messages, index, format)
                    if query not in builders:
                        builders[query] = BatchBuilder(_in_value(query.types), self._has_zone)
                    builders[query].add(records, index)
            except Stopped:
                raise
            except Exception as error:  # No message may stop the engine, whatever it provokes.
                reasons[index] = f"{str(error) or type(error).__name__:.400}"
        for query, builder in builders.items():
            yield query, builder.batch()

    def _query(self, messages: Messages, index: int, format: str) -> Query:
        if isinstance(self._queries, Query):
            return self._queries
        if format != self._format:
            raise ValueError(_NEEDS_FIELDS.format("this file"))
        return self._queries.query(messages, index)


def _in_value(types: Mapping[str, FieldType]) -> dict[str, FieldType]:
    return {name: type for name, type in types.items() if not is_metadata(name)}


def _prepare(
    stream: Stream, fields: Sequence[str], config: Config, stop: Event
) -> Query | SchemaQueries:
    name = next((name for name, other in config.streams.items() if other == stream), "NAME")
    with _located(f"streams.{name}."):
        types = declared_types(stream.fields)
    with _located(f"streams.{name}.sql: "):
        tree = checked_query(stream.sql or "")
        if types:
            return Query(tree, types, fields)
        if stream.format not in SCHEMA_FORMATS:
            raise ConfigError(_NEEDS_FIELDS.format(f"format = {stream.format!r}"))
        if not stream.schema_file:
            refuse_clock_keywords(tree)
        return SchemaQueries(tree, fields, stream, config, stop)


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}{error}") from None
