"""Decodes messages one at a time, with the format's own library."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.columns import Columns
from sketchd.decode.formats.column_builder import (
    ABSENT,
    MAX_CELLS,
    ColumnBuilder,
    block_size,
    cell_count,
    field_value,
)
from sketchd.decode.formats.envelopes import is_wrapped, row_changes, scaled, unwrap
from sketchd.decode.formats.loader import Loader, Origin
from sketchd.decode.formats.loaders import build_loader
from sketchd.errors import Stopped
from sketchd.log import Messages

_TOO_MANY = f"the message expands to over {MAX_CELLS:,} values; split it"


class LibraryParser:
    def __init__(self, fields: Sequence[str], stream: Stream, config: Config, stop: Event) -> None:
        self._fields, self._stream = fields, stream
        self._max_bytes = config.limits.message_bytes
        self._key_fields = [f for f in fields if f.partition(".")[0] == MESSAGE_KEY]
        of_value = [f for f in fields if f not in self._key_fields]
        self._formats = {
            name: build_loader(name, stream, config, stop, of_value, is_key=False)
            for name in {"json", "msgpack", stream.format}
        }
        of_key = [path for f in self._key_fields if (path := f.partition(".")[2])]
        self._key_formats = {
            name: build_loader(name, stream, config, stop, of_key, is_key=True)
            for name in (self._formats if of_key else ())
        }
        self._row_fields = [f for f in fields if f not in (*self._key_fields, *stream.where)]
        self._unwraps = bool(stream.cdc) or is_wrapped(fields)

    def parse(
        self, messages: Messages, format: str, which: Iterable[int]
    ) -> tuple[Columns, dict[int, str]]:
        """The items of the chosen messages, and the reason for each that cannot be read."""
        table, reasons = ColumnBuilder(len(self._fields)), {}
        for index in which:
            try:
                records = self._records(messages, index, format)
            except Stopped:
                raise
            except Exception as error:  # No message may stop the engine, whatever it provokes.
                reasons[index] = f"{str(error) or type(error).__name__:.400}"
            else:
                for values, size, sign in records:
                    table.add(values, size, index, sign)
        return table.items(), reasons

    def records(self, messages: Messages, index: int, format: str) -> list[tuple[Any, float]]:
        """A message's records, each with its sign. Raises if the message is refused."""
        data = messages.value(index)
        if data is None:
            return []
        if not data:
            raise ValueError("the message is empty")
        if len(data) > self._max_bytes:
            raise ValueError(
                f"the message has {len(data)} bytes, over limits.message_bytes = {self._max_bytes}"
            )
        content = _load(self._formats, format, data, _origin(messages, index, False))
        content = unwrap(content) if self._unwraps else content
        contents = content if isinstance(content, list) else [content]
        if self._stream.cdc:
            signed = [pair for event in contents for pair in row_changes(event, self._row_fields)]
        else:
            signed = [(record, 1) for record in contents]
        if not all(isinstance(record, dict) for record, _ in signed):
            raise ValueError(f"expected an object with the fields {list(self._fields)}")
        return signed

    def _records(
        self, messages: Messages, index: int, format: str
    ) -> list[tuple[list[Any], int | None, float]]:
        signed = self.records(messages, index, format)
        from_key = self._from_key(messages, index, format) if signed and self._key_fields else {}
        if len(signed) * len(self._fields) > MAX_CELLS:
            raise ValueError(_TOO_MANY)
        records, room = [], MAX_CELLS
        for record, sign in signed:
            values = [
                scaled(from_key[f] if f in from_key else field_value(record, f))
                for f in self._fields
            ]
            size = block_size(values, self._fields)
            if (room := room - cell_count(values, size)) < 0:
                raise ValueError(_TOO_MANY)
            records.append((values, size, sign))
        return records

    def _from_key(self, messages: Messages, index: int, format: str) -> dict[str, Any]:
        key = messages.key(index)
        values = dict.fromkeys(self._key_fields, ABSENT)
        if key is None:
            return values
        for field in values:
            if not (path := field.partition(".")[2]):
                with suppress(UnicodeDecodeError):
                    values[field] = key.decode()
                continue
            try:
                content = _load(self._key_formats, format, key, _origin(messages, index, True))
                content = unwrap(content) if is_wrapped([path]) else content
            except ValueError as error:
                raise ValueError(f"cannot read {field!r} from the message's key: {error}") from None
            values[field] = field_value(content, path) if isinstance(content, dict) else ABSENT
        return values


def _origin(messages: Messages, index: int, is_key: bool) -> Origin:
    return Origin(messages.partition.topic, is_key, partial(messages.headers, index))


def _load(formats: dict[str, Loader], format: str, data: bytes, origin: Origin) -> Any:
    try:
        return formats[format](data, origin)
    except Stopped:
        raise
    except Exception as error:
        raise ValueError(f"not valid {format}: {str(error) or type(error).__name__}") from None
