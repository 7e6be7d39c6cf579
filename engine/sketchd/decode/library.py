"""Decodes messages one at a time, with the format's own library."""

from collections.abc import Iterable, Sequence
from threading import Event
from typing import Any

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.envelopes import row_changes, unwrap
from sketchd.decode.formats import Format, library_format
from sketchd.decode.items import Items
from sketchd.decode.tabulate import ABSENT, Tabulator, block_size, field_value
from sketchd.errors import Stopped
from sketchd.log import Messages


class LibraryParser:
    def __init__(self, fields: Sequence[str], stream: Stream, config: Config, stop: Event) -> None:
        self._fields, self._stream = fields, stream
        self._max_bytes = config.limits.message_bytes
        self._formats: dict[str, Format] = {
            name: library_format(name, stream, config, stop)
            for name in {"json", "msgpack", stream.format}
        }
        self._key_fields = [f for f in fields if f.partition(".")[0] == MESSAGE_KEY]
        self._row_fields = [f for f in fields if f not in (*self._key_fields, *stream.where)]
        self._unwraps = not any(f.partition(".")[0] in ("schema", "payload") for f in fields)

    def parse(
        self, messages: Messages, format: str, which: Iterable[int]
    ) -> tuple[Items, dict[int, str]]:
        """The items of the chosen messages, and the reason for each that cannot be read."""
        table, reasons = Tabulator(len(self._fields)), {}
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

    def _records(
        self, messages: Messages, index: int, format: str
    ) -> list[tuple[list[Any], int | None, float]]:
        data = messages.value(index)
        if data is None:
            return []
        if not data:
            raise ValueError("the message is empty")
        if len(data) > self._max_bytes:
            raise ValueError(
                f"the message has {len(data)} bytes, over limits.message_bytes = {self._max_bytes}"
            )
        content = self._load(data, format)
        contents = content if isinstance(content, list) else [content]
        if self._stream.cdc:
            signed = [pair for event in contents for pair in row_changes(event, self._row_fields)]
        else:
            signed = [(record, 1) for record in contents]
        from_key = self._from_key(messages.key(index), format) if self._key_fields else {}
        records = []
        for record, sign in signed:
            if not isinstance(record, dict):
                raise ValueError(f"expected an object with the fields {list(self._fields)}")
            values = [
                from_key[f] if f in from_key else field_value(record, f) for f in self._fields
            ]
            records.append((values, block_size(values, self._fields), sign))
        return records

    def _load(self, data: bytes, format: str) -> Any:
        try:
            content = self._formats[format](data)
        except Stopped:
            raise
        except Exception as error:
            raise ValueError(f"not valid {format}: {str(error) or type(error).__name__}") from None
        return unwrap(content) if self._unwraps else content

    def _from_key(self, key: bytes | None, format: str) -> dict[str, Any]:
        if key is None:
            return dict.fromkeys(self._key_fields, ABSENT)
        values = {}
        for field in self._key_fields:
            _, _, path = field.partition(".")
            try:
                values[field] = field_value(self._load(key, format), path) if path else key.decode()
            except (ValueError, TypeError) as error:
                raise ValueError(f"cannot read {field!r} from the message's key: {error}") from None
        return values
