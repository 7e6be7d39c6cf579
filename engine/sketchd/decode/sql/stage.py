"""From a fetch of messages to the columns that the stream's query gives."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from sketchd.config import Config, Stream
from sketchd.decode.columns import Columns
from sketchd.decode.formats.column_builder import field_value
from sketchd.decode.formats.library import LibraryParser
from sketchd.decode.sql.json_reader import JsonReader
from sketchd.decode.sql.output import to_columns
from sketchd.decode.sql.query import Query
from sketchd.decode.sql.rules import checked_query
from sketchd.decode.sql.types import declared_types
from sketchd.decode.sql.values import fit_at, fitter
from sketchd.errors import ConfigError, Stopped
from sketchd.log import Messages
from sketchd.native import Ints


def check(stream: Stream, fields: Sequence[str], config: Config) -> None:
    """Raise `ConfigError` unless the stream's query may run, and gives the columns in `fields`."""
    _prepare(stream, fields, config)


class SqlStage:
    """Runs a stream's query. `fields` names the output columns to give. Threads may share it.

    `library` decodes the messages that are not plain JSON, or all of them unless `compiled`.
    """

    def __init__(
        self,
        stream: Stream,
        fields: Sequence[str],
        library: LibraryParser,
        config: Config,
        *,
        compiled: bool = True,
    ) -> None:
        self._width, self._library, self._has_zone = len(fields), library, bool(stream.time_zone)
        self._query = _prepare(stream, fields, config)
        types = self._query.types
        is_plain = not stream.cdc and not any("." in name or name[:1] == "@" for name in types)
        self._json = None
        if compiled and is_plain:
            self._json = JsonReader(types, config.limits.message_bytes, self._has_zone)

    def columns(self, messages: Messages, format: str) -> tuple[Columns, dict[int, str]]:
        """The rows of the messages, in their order, and the reason for each that is refused."""
        reasons: dict[int, str] = {}
        inputs = []
        rest: Sequence[int] = range(len(messages))
        if self._json and format == "json":
            table, owners, missed = self._json.read(messages)
            inputs, rest = (
                [(self._query, table, owners, np.ones(len(owners)))],
                np.flatnonzero(missed).tolist(),
            )
        if rest:
            inputs.append(self._by_library(messages, format, rest, reasons))
        parts, all_owners, all_signs = [], [np.empty(0, np.int64)], [np.empty(0)]
        for query, table, owners, signs in inputs:
            for rows, records in query.run(table, owners, reasons):
                parts.append(rows)
                all_owners.append(owners[records])
                all_signs.append(signs[records])
        signs = np.concatenate(all_signs)
        signed = signs if (signs < 0).any() else None
        return to_columns(parts, self._width, np.concatenate(all_owners), signed), reasons

    def _by_library(
        self, messages: Messages, format: str, which: Iterable[int], reasons: dict[int, str]
    ) -> tuple[Query, Any, Ints, Any]:
        query = self._query
        fits = {name: fitter(type, self._has_zone) for name, type in query.types.items()}
        rows, owners, signs = [], [], []
        for index in which:
            try:
                records = self._library.records(messages, index, format)
                rows += [
                    {
                        name: fit_at(name, fit, field_value(record, name))
                        for name, fit in fits.items()
                    }
                    for record, _ in records
                ]
            except Stopped:
                raise
            except Exception as error:  # No message may stop the engine, whatever it provokes.
                reasons[index] = f"{str(error) or type(error).__name__:.400}"
            else:
                owners += [index] * len(records)
                signs += [sign for _, sign in records]
        table = pa.Table.from_pylist(rows, query.schema)
        return query, table, np.array(owners, np.int64), np.array(signs, np.float64)


def _prepare(stream: Stream, fields: Sequence[str], config: Config) -> Query:
    name = next((name for name, other in config.streams.items() if other == stream), "NAME")
    with _located(f"streams.{name}."):
        types = declared_types(stream.fields)
    with _located(f"streams.{name}.sql: "):
        tree = checked_query(stream.sql or "")
        if not types:
            raise ConfigError('it needs `fields`, such as fields = { qty = "DOUBLE" }')
        return Query(tree, types, fields)


@contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}{error}") from None
