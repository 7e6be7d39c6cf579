"""The columns that come from a message's key, topic and headers, whatever its value's format."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from threading import Event
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.config import Config, Stream
from sketchd.config.streams import (
    HEADER,
    MESSAGE_KEY,
    MESSAGE_TOPIC,
    MESSAGE_VALUE,
    PRIMITIVE_FORMATS,
)
from sketchd.decode.columns import MAX_CELLS, OTHER, TEXT, TOO_MANY_CELLS, Columns
from sketchd.decode.formats import envelopes
from sketchd.decode.formats.column_builder import ColumnBuilder, constant
from sketchd.decode.formats.compiled.text import has_controls, text_cells
from sketchd.decode.formats.library import check_readable
from sketchd.decode.formats.loaders import Loaders
from sketchd.decode.formats.paths import ABSENT, field_value
from sketchd.decode.formats.primitives import primitive_cells, wrong_size
from sketchd.decode.times import connect
from sketchd.log import Messages
from sketchd.log.headers import find_header
from sketchd.log.messages import KEY_AT, KEY_SIZE, VALUE_AT, VALUE_SIZE, as_bytes
from sketchd.native import Ints

_BINARY_KEY = (
    "have a message key that looks binary but is read as text; set key_format to what the "
    'producer writes, such as "long", "int" or "avro"'
)
_BINARY_HEADER = (
    "have binary data in {!r}, which is read as UTF-8 text; have the producer send text"
)


class MetadataReader:
    """Adds `@key`, `@key.PATH`, `@topic` and `@header.NAME` to the records of messages.

    Args:
        fields: The names to add, in the order of their slots.
        stream: Gives the key's format and its settings.
        config: Gives the schema registry.
        stop: Ends a wait for the schema registry.
    """

    def __init__(self, fields: Sequence[str], stream: Stream, config: Config, stop: Event) -> None:
        self._fields, self._stream = fields, stream
        # The fields for which each key is decoded by a library.
        self._decoded = [f for f in fields if f.startswith(f"{MESSAGE_KEY}.")]
        paths = [field.partition(".")[2] for field in self._decoded]
        self._unwraps = envelopes.is_wrapped(paths)
        if MESSAGE_KEY in fields and stream.key_format not in (None, *PRIMITIVE_FORMATS):
            self._decoded, paths = [*self._decoded, MESSAGE_KEY], []
        has_no_records = stream.format in ("csv", *PRIMITIVE_FORMATS)
        self._format = stream.key_format or ("json" if has_no_records else stream.format)
        if self._decoded:
            self._loaders = Loaders(self._format, stream, config, stop, paths, is_key=True)

    def add(self, columns: Columns, messages: Messages) -> tuple[Columns, dict[int, str]]:
        """The columns with these fields after their own, and reasons to refuse some messages."""
        reasons: dict[int, str] = {}
        owners = columns.owners
        decoded = self._decode_keys(messages, owners, reasons) if self._decoded else {}
        parts = [
            decoded[field] if field in decoded else self._column(field, messages, owners, reasons)
            for field in self._fields
        ]
        metadata = reduce(Columns.beside, parts)
        for owner in _over_the_limit(metadata, len(columns.kinds)):
            reasons.setdefault(owner, TOO_MANY_CELLS)
        return columns.beside(metadata), reasons

    def suspects(self, columns: Columns) -> dict[str, int]:
        """Counts the records from `add` whose key or header is read as text but looks binary."""
        found = {}
        for slot, field in enumerate(self._fields, len(columns.kinds) - len(self._fields)):
            is_plain_key = field == MESSAGE_KEY and not self._stream.key_format
            if is_plain_key and self._is_only_an_id(field):
                continue
            if is_plain_key or field.startswith(HEADER):
                binary = has_controls(columns.kinds[slot], columns.cells[slot], columns.text)
                if field in self._stream.where:  # Elsewhere, what is not UTF-8 is refused.
                    binary |= columns.kinds[slot] == OTHER
                if count := int(np.count_nonzero(binary)):
                    found[_BINARY_KEY if is_plain_key else _BINARY_HEADER.format(field)] = count
        return found

    def _is_only_an_id(self, field: str) -> bool:
        """Then only its bytes matter."""
        stream = self._stream
        is_shown = stream.sql or field in (*stream.key_fields, *stream.where)
        return field in stream.id_fields and not is_shown

    def _column(
        self, field: str, messages: Messages, owners: Ints, reasons: dict[int, str]
    ) -> Columns:
        data, table = messages.data, messages.table
        if field == MESSAGE_TOPIC:
            return constant(messages.partition.topic, owners)
        if field == MESSAGE_KEY:
            format, sizes = self._stream.key_format or "string", table[:, KEY_SIZE][owners]
            kinds, cells = primitive_cells(format, data, table[:, KEY_AT][owners], sizes)
            for record in np.flatnonzero(kinds == OTHER).tolist() if format != "string" else ():
                reason = wrong_size(format, int(sizes[record]))
                reasons[int(owners[record])] = (
                    f"the message's key does not fit key_format: {reason}"
                )
        elif messages.has_headers:
            positions = table[:, VALUE_AT][owners] + table[:, VALUE_SIZE][owners].clip(0)
            name = as_bytes(field.removeprefix(HEADER).encode())
            kinds, cells = text_cells(data, *find_header(data, positions, name))
        else:
            return constant(ABSENT, owners)
        return Columns(kinds[None], cells[None], owners, data)

    def _decode_keys(
        self, messages: Messages, owners: Ints, reasons: dict[int, str]
    ) -> dict[str, Columns]:
        indexes, repeats = np.unique(owners, return_inverse=True)
        builder = ColumnBuilder(len(self._decoded))
        for index in indexes.tolist():
            try:
                values = self._key_values(messages, index)
            except ValueError as error:
                source = f"{self._decoded[0]!r} from the message's key"
                reasons[index] = f"cannot read {source}: {error!s:.300}"
                values = [ABSENT] * len(self._decoded)
            builder.add(values, None, index, 1)
        keys = builder.columns()[repeats]
        return {
            field: replace(keys, kinds=keys.kinds[slot, None], cells=keys.cells[slot, None])
            for slot, field in enumerate(self._decoded)
        }

    def _key_values(self, messages: Messages, index: int) -> list[Any]:
        if (key := messages.key(index)) is None:
            return [ABSENT] * len(self._decoded)
        content = self._loaders.load(key, self._format, messages, index)
        schema = None
        if envelopes.is_wrapper(content):
            schema = content["schema"] if self._unwraps else envelopes.wrapper_schema(content)
            if self._unwraps:
                content = None if content["payload"] is None else envelopes.unwrap(content)
        record = {MESSAGE_KEY: content}
        if isinstance(content, dict):  # As in a value, a field of the path's very name comes first.
            record |= {f"{MESSAGE_KEY}.{name}": value for name, value in content.items()}
        values = {f: check_readable(f, field_value(record, f), self._format) for f in self._decoded}
        if schema and (time := self._stream.time) in values:
            leaf = envelopes.schema_of(schema, time.partition(".")[2] or MESSAGE_VALUE)
            values[time] = connect.for_stream(values[time], leaf, self._stream)
        return list(values.values())


def _over_the_limit(metadata: Columns, other_fields: int) -> list[int]:
    """The messages that expand past MAX_CELLS. Each record repeats its message's metadata."""
    if not (metadata.owners[1:] == metadata.owners[:-1]).any():
        return []
    # As in a block, repeated text counts one more value for each 8 bytes.
    extra = ((metadata.cells & SPAN_MASK) >> 3) * (metadata.kinds == TEXT)
    width = other_fields + len(metadata.kinds)
    counts = np.bincount(metadata.owners, extra.sum(axis=0) + width)
    return np.flatnonzero(counts > MAX_CELLS).tolist()
