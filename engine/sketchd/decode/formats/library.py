"""Decodes messages one at a time, with the format's own library."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from threading import Event
from typing import Any

import numpy as np

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_VALUE, PRIMITIVE_FORMATS
from sketchd.decode.columns import MAX_CELLS, TOO_MANY_CELLS, Columns
from sketchd.decode.formats import debezium, envelopes
from sketchd.decode.formats.column_builder import ColumnBuilder, block_size, cell_count
from sketchd.decode.formats.compiled.trie import list_position
from sketchd.decode.formats.json_loader import JsonLines
from sketchd.decode.formats.loaders import Loaders
from sketchd.decode.formats.paths import embedded_json, field_value, inner_path, is_text
from sketchd.decode.formats.unreadable import Unreadable
from sketchd.decode.times import connect, jackson
from sketchd.errors import Stopped
from sketchd.log import Messages

_REPEATED = (
    "have a list in {!r} of `where`, and count once for each item that matches; "
    "to count them once, filter with list_has_any in `sql`"
)


class LibraryParser:
    """Reads every format and shape, and gives the reason for each message that it cannot read.

    Args:
        fields: The paths to read from each message's value, one for each slot.
        stream: Gives the format and its settings.
        config: Gives the limits and the schema registry.
        stop: Ends a wait for the schema registry.
    """

    def __init__(self, fields: Sequence[str], stream: Stream, config: Config, stop: Event) -> None:
        self._fields, self._stream = fields, stream
        self._max_bytes = config.limits.message_bytes
        paths = [] if MESSAGE_VALUE in fields else [inner_path(field) for field in fields]
        self.loaders = Loaders(stream.format, stream, config, stop, paths, is_key=False)
        self._unwraps = bool(stream.cdc) or envelopes.is_wrapped(fields)
        self._takes_scalars = MESSAGE_VALUE in fields or (
            stream.format in PRIMITIVE_FORMATS and not fields
        )
        self._takes_lists = indexes_the_value(fields)
        self._row_fields = [f for f in fields if f not in stream.where]
        # A query decides for itself what a NULL means.
        self._nullable = set(fields if stream.sql else stream.defaults)
        self._time_slot = fields.index(stream.time) if stream.time in fields else None

    def parse(
        self,
        messages: Messages,
        format: str,
        which: Iterable[int],
        events: dict[int, Any] | None = None,
    ) -> tuple[Columns, dict[int, str], dict[str, int]]:
        """The chosen messages' records, why any cannot be read, and `DecodeStats.suspects`.

        With `cdc`, `events` gets each message's change event, by its index.
        """
        builder, reasons = ColumnBuilder(len(self._fields)), {}
        suspects: Counter[str] = Counter()
        for index in which:
            try:
                rows = self._rows(messages, index, format, events)
            except Stopped:
                raise
            except Exception as error:  # No message may stop the engine, whatever it provokes.
                reasons[index] = f"{str(error) or type(error).__name__:.400}"
            else:
                for values, size, sign in rows:
                    builder.add(values, size, index, sign)
                    if size:
                        suspects.update(self._repeats(values))
        return builder.columns(), reasons, dict(suspects)

    def records(self, messages: Messages, index: int, format: str) -> list[tuple[Any, float]]:
        """A message's records for a query, each with its sign. Raises if it is refused."""
        records = []
        for record, sign, schema in self._records(messages, index, format):
            for field in self._fields:
                value = check_readable(field, field_value(record, field), format)
                leaf = schema and envelopes.schema_of(schema, inner_path(field))
                if leaf and (typed := self._as_declared(field, value, leaf)) is not value:
                    record = {**record, field: typed}
            records.append((record, sign))
        return records

    def _as_declared(self, field: str, value: Any, schema: dict[str, Any]) -> Any:
        """A value as its Connect schema describes it, if the query declares a number or a time."""
        if field in self._stream.declared_fractions:
            return envelopes.typed_number(field, value, schema)
        if self._stream.fields.get(field, "").strip().upper().startswith(("DATE", "TIMESTAMP")):
            return connect.from_logical(value, schema.get("name"), "microseconds")
        return value

    def _repeats(self, values: list[Any]) -> Iterator[str]:
        """Warns of a record that is a block only by a list in `where`, and matches it twice."""
        named = dict(zip(self._fields, values, strict=True))
        entries = {*self._row_fields, *self._stream.key_fields, *self._stream.number_fields}
        if any(isinstance(named.get(field), list | np.ndarray) for field in entries):
            return
        for field, wanted in self._stream.filters.items():
            items = named.get(field)
            if isinstance(items, list) and sum(str(i) in map(str, wanted) for i in items) > 1:
                yield _REPEATED.format(field)

    def _rows(
        self, messages: Messages, index: int, format: str, events: dict[int, Any] | None
    ) -> list[tuple[list[Any], int | None, float]]:
        """For each record or block, its fields' values, its size and its sign."""
        records = self._records(messages, index, format, events)
        if len(records) * len(self._fields) > MAX_CELLS:
            raise ValueError(TOO_MANY_CELLS)
        rows, room = [], MAX_CELLS
        for record, sign, schema in records:
            values = [check_readable(f, field_value(record, f), format) for f in self._fields]
            if schema:
                values = [
                    self._typed(field, value, envelopes.schema_of(schema, inner_path(field)))
                    for field, value in zip(self._fields, values, strict=True)
                ]
            if self._time_slot is not None:
                values[self._time_slot] = jackson.as_time(values[self._time_slot])
            size = block_size(values, self._fields)
            if (room := room - cell_count(values, size)) < 0:
                raise ValueError(TOO_MANY_CELLS)
            rows.append((values, size, sign))
        return rows

    def _records(
        self,
        messages: Messages,
        index: int,
        format: str,
        events: dict[int, Any] | None = None,
    ) -> list[tuple[Any, float, Any]]:
        """Each record of a message, with its sign and its Connect schema, if it has one."""
        data = messages.value(index)
        if data is None:
            return []
        if not data and format not in ("string", "protobuf"):  # Protobuf leaves zeros out.
            raise ValueError("the message is empty")
        if len(data) > self._max_bytes:
            raise ValueError(
                f"the message has {len(data)} bytes, over limits.message_bytes = {self._max_bytes}"
            )
        contents = self._split(self.loaders.load(data, format, messages, index))
        if not self._stream.cdc:
            return [(self._as_record(content), 1, schema) for content, schema in contents]
        changes = list(contents)
        records = [
            (row, sign, envelopes.schema_of(schema, "after"))
            for event, schema in changes
            for row, sign in self._changed_rows(event)
        ]
        if len(changes) > 1 and any(event["op"] == "t" for event, _ in changes):
            raise ValueError("a TRUNCATE shares its message with other events; send each alone")
        if events is not None and len(changes) == 1:
            events[index] = changes[0][0]
        return records

    def _changed_rows(self, event: Any) -> list[tuple[Any, float]]:
        if not self._stream.latest:
            return debezium.row_changes(event, self._row_fields, self._nullable)
        rows = debezium.row_state(event, self._fields)
        if not self._stream.sql:
            return rows
        # A query needs no deleted row, and cannot be given an unchanged column's old value.
        for field in self._fields:
            if any(sign > 0 and row.get(field) == debezium.PLACEHOLDER for row, sign in rows):
                raise ValueError(f"the event leaves out {field!r}. {debezium.FULL_IDENTITY}")
        return [(row, sign) for row, sign in rows if sign > 0]

    def _split(
        self, content: Any, schema: Any = None, *, in_list: bool = False, in_wrapper: bool = False
    ) -> Iterator[tuple[Any, Any]]:
        """Opens JSON lines, JSON in a string, a wrapper and a list. Yields records with schemas."""
        if isinstance(content, str) and not self._takes_scalars:
            inner = embedded_json(content)
            if isinstance(inner, dict | list | str):
                yield from self._split(inner, in_list=in_list, in_wrapper=in_wrapper)
                return
        if isinstance(content, JsonLines):
            for line in content:
                yield from self._split(line, in_list=in_list, in_wrapper=in_wrapper)
        elif isinstance(content, list) and not (in_list or self._takes_lists):
            schema = envelopes.schema_of(schema, "0")
            for each in content:
                yield from self._split(each, schema, in_list=True, in_wrapper=in_wrapper)
        elif in_wrapper or not envelopes.is_wrapper(content):
            yield content, schema
        elif not self._unwraps:
            if self._stream.sql and content["payload"] is not None:
                content = {**content, "payload": envelopes.unwrap(content)}
            yield content, envelopes.wrapper_schema(content)
        elif content["payload"] is not None:
            payload = envelopes.unwrap(content)
            yield from self._split(payload, content["schema"], in_wrapper=True)

    def _as_record(self, content: Any) -> dict[str, Any]:
        if isinstance(content, dict):
            return content
        if self._takes_scalars or (self._takes_lists and isinstance(content, list)):
            return {MESSAGE_VALUE: content}
        raise ValueError(
            f"expected an object with the fields {list(self._fields)}; "
            f"a bare value is read by the field name {MESSAGE_VALUE!r}"
        )

    def _typed(self, field: str, value: Any, schema: Any) -> Any:
        """A time or a number as its Connect schema describes it. Keys stay as they were sent."""
        if isinstance(value, list):
            schema = envelopes.schema_of(schema, "0")
            return [v if isinstance(v, list) else self._typed(field, v, schema) for v in value]
        if not schema:
            return value
        if field in self._stream.number_fields:
            return envelopes.typed_number(field, value, schema)
        if field == self._stream.time:
            return connect.for_stream(value, schema, self._stream)
        return value


def indexes_the_value(fields: Sequence[str]) -> bool:
    """Whether a field such as `@value.0` makes a message that is a list one record."""
    paths = (inner_path(field) for field in fields if inner_path(field) != field)
    return any(list_position(path.partition(".")[0]) >= 0 for path in paths)


def check_readable(field: str, value: Any, format: str) -> Any:
    """The value of a field that is read. Raises for a flaw that its loader had let through."""
    if isinstance(value, str):
        if format in ("json", "string") and not is_text(value):
            raise ValueError(
                f"not valid {format}: field {field!r} has bytes that are not UTF-8, a bad escape "
                "or a raw control character"
            )
    elif isinstance(value, float):
        if format == "json" and not math.isfinite(value):
            problem = "not a number" if math.isnan(value) else "out of range"
            raise ValueError(f"not valid json: field {field!r} is {value}, which is {problem}")
    elif isinstance(value, Unreadable):
        raise ValueError(f"field {field!r} is {value.reason}")
    elif isinstance(value, dict):
        return envelopes.scaled(value)
    return value
