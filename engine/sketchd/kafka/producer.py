"""Sends updates to a stream's topic, in the stream's own format and field names."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, Self

import numpy as np
from kafka.errors import KafkaError
from numpy.typing import ArrayLike

from sketchd.api.batch import UpdateBatch
from sketchd.api.key_ids import INTEGER
from sketchd.api.keys import Keys
from sketchd.api.sketch import Shape
from sketchd.config import Config, load_config
from sketchd.config.streams import MESSAGE_TOPIC, MESSAGE_VALUE, is_metadata
from sketchd.errors import ConfigError, InputError, suggest
from sketchd.kafka.acls import to_write
from sketchd.kafka.blocks import check_block, encode_message, packable
from sketchd.kafka.client import Connection, explain
from sketchd.kafka.log import KafkaLog

_BLOCK_UPDATES = 32_768


class Producer:
    """Use it in a `with` block, which ends by waiting until the broker has every update.

    A topic that does not exist is made with `partitions` partitions.
    """

    def __init__(
        self,
        config: Config | str | os.PathLike[str],
        stream: str | None = None,
        *,
        partitions: int = -1,
    ) -> None:
        config = config if isinstance(config, Config) else load_config(config)
        name = stream or (next(iter(config.streams)) if len(config.streams) == 1 else "")
        if name not in config.streams:
            raise ConfigError(f"no stream {name!r}. {suggest(name, config.streams)}")
        self.stream, self._room = config.streams[name], config.output.max_message_bytes
        if self.stream.format not in ("json", "msgpack") or self.stream.cdc:
            raise ConfigError(f"streams.{name}: sketchd writes only plain JSON and msgpack streams")
        #: The fields that the stream and its sketches read.
        self.fields = config.fields_of(name)
        self._optional = {self.stream.retract, MESSAGE_TOPIC, *self.stream.defaults}
        # A block that leaves out a field of `where` is given the value that passes.
        self._filled = {
            f: kept[0]
            for f, kept in self.stream.filters.items()
            if len(kept) == 1 and not is_metadata(f)
        }
        connection = Connection(config.kafka, patience=10)
        with closing(KafkaLog(connection, config.limits)) as kafka:
            kafka.require(to_write(self.stream.topics[0]))
            kafka.create(self.stream.topics[0], partitions)
            self._partitions = len(kafka.confirm(self.stream.topics[:1]))
        self._producer = connection.producer(linger_ms=5, batch_size=2**16)
        self._sent = self._unflushed_bytes = 0
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def send(self, rows: Any, cols: Any, values: ArrayLike) -> None:
        """Add `values[i]` to entry (`rows[i]`, `cols[i]`). For a vector, `cols` is None."""
        stream, batch = self.stream, UpdateBatch.of(rows, cols, values)
        keyed = {stream.key or stream.row: batch.rows, stream.col: batch.cols}
        keyed.pop(None, None)
        given = {*(fields[0] for fields in keyed if fields), stream.value, *self._filled}
        if not isinstance(stream.value, str) or set(self.fields) - given - self._optional:
            raise InputError(f"this stream has the fields {self.fields}; use send_block")
        if (cols is None) != (stream.shape is Shape.VECTOR):
            raise InputError("give `cols` for a matrix stream, and None for a vector stream")
        columns = {fields[0]: _column(keys) for fields, keys in keyed.items() if fields}
        self.send_block({**columns, stream.value: batch.values})

    def send_block(self, block: Mapping[str, Any]) -> None:
        """Send arrays of one length, by field name. A single value stands for every position."""
        for field in self.fields:
            if field == MESSAGE_VALUE or (is_metadata(field) and field != MESSAGE_TOPIC):
                raise InputError(
                    f"this stream reads {field!r}, which is not in a block; use send_message"
                )
        block = {**self._filled, **block}
        if missing := set(self.fields) - self._optional - block.keys():
            raise InputError(f"the block lacks the field {min(missing)!r}")
        fields = {name: packable(name, value) for name, value in block.items()}
        check_block(self.stream, fields)
        lengths = {len(value) for value in fields.values() if isinstance(value, list | np.ndarray)}
        if len(lengths) > 1:
            raise InputError(f"a block's arrays must have one length, not {sorted(lengths)}")
        size = lengths.pop() if lengths else 1
        # A whole row or column must not be split between messages.
        is_divisible = bool(self.stream.columns or not self.stream.whole)
        for message in list(self._messages(fields, 0, size, is_divisible)):
            self.send_message(message)

    def send_message(
        self, value: bytes, key: bytes | None = None, headers: Mapping[str, bytes] | None = None
    ) -> None:
        """Send bytes as they are. Messages without a key go to the partitions in turn."""
        # The states or readings of an id must stay in order, which only one partition ensures.
        turn = 0 if self.stream.id_fields else self._sent % self._partitions
        partition = turn if key is None else None
        try:
            future = self._producer.send(
                self.stream.topics[0],
                value,
                key,
                list((headers or {}).items()),
                partition=partition,
            )
        except KafkaError as error:
            raise explain(error) from None
        future.add_errback(lambda error: setattr(self, "_error", error))
        self._sent += 1
        # kafka-python buffers without limit.
        self._unflushed_bytes += len(value) + 500
        if self._unflushed_bytes > 32 * 2**20:
            self.flush()

    def encode(self, content: Any) -> bytes:
        """Dicts, lists and arrays in the stream's format."""
        return encode_message(content, self.stream.format)

    def flush(self) -> None:
        """Wait until the broker has all that was sent, and raise if it refused any."""
        self._producer.flush()
        self._unflushed_bytes, error, self._error = 0, self._error, None
        if error:
            raise explain(error)

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._producer.close(timeout=5)

    def _messages(
        self, fields: dict[str, Any], start: int, end: int, is_divisible: bool
    ) -> Iterator[bytes]:
        if end - start <= _BLOCK_UPDATES or not is_divisible:
            part = {
                n: v[start:end] if isinstance(v, list | np.ndarray) else v
                for n, v in fields.items()
            }
            message = self.encode(part)
            if len(message) <= self._room:
                yield from [message] * (end > start)
                return
            if end - start == 1 or not is_divisible:
                raise InputError(
                    f"a message would have {len(message):,} bytes, over output.max_message_bytes; "
                    "send fewer rows at a time, or raise that and the topic's max.message.bytes"
                )
        middle = (start + end) // 2
        yield from self._messages(fields, start, middle, is_divisible)
        yield from self._messages(fields, middle, end, is_divisible)


def _column(keys: Keys) -> Any:
    return keys.ids if (keys.spans == INTEGER).all() else keys.names()
