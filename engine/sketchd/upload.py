"""Sends a file to a stream's topic, where it counts as it would in a run on the file."""

import base64
import json
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

import msgspec

from sketchd.config import Config, View
from sketchd.decode import Decoder
from sketchd.decode.formats.json_loader import JsonLines, load_json
from sketchd.decode.formats.library import indexes_the_value
from sketchd.decode.formats.msgpack_loader import load_msgpack
from sketchd.files.reading import Input, read_file
from sketchd.kafka.producer import Producer
from sketchd.log import Messages
from sketchd.log.messages import OFFSET
from sketchd.run.ingest.dead_letters import RejectionLog

# Far enough under a broker's limit to allow for a change of format.
_MESSAGE_BYTES = 2**17
_LOADERS: dict[str | None, Callable[[bytes], Any]] = {"json": load_json, "msgpack": load_msgpack}
_LIST_STARTS = {"json": b"[", "msgpack": bytes([*range(0x90, 0xA0), 0xDC, 0xDD])}
_FAILURES = (OverflowError, RecursionError, TypeError, ValueError)


def upload(config: Config, name: str, path: Path, partitions: int, per_message: int) -> int:
    """Returns how many records were sent.

    A record that the engine will reject goes in a message of its own, so it takes no other
    with it, and reaches the dead-letter topic.
    """
    opened, sent = Input(path), 0
    with Producer(config, name, partitions=partitions) as producer:
        stream, limit = producer.stream, config.limits.message_bytes
        groups = tuple(field for field in producer.fields if field not in stream.read_fields)
        # A file that is bad as a whole must be found out before any of it is sent.
        deque(read_file(opened, stream, groups, limit), 0)
        decoder, rejections = (
            Decoder(config, View(name, groups), Event()),
            RejectionLog(by_line=True),
        )
        bundler = _Bundler(producer, decoder, per_message)
        for messages in read_file(opened, stream, groups, limit):
            rejected = decoder.decode(messages).rejections
            rejections.note((name, rejection) for rejection in rejected)
            for value in bundler.values(messages, {rejection.offset for rejection in rejected}):
                producer.send_message(value)
            for rejection in messages.unreadable:
                producer.send_message(rejection.value)
            sent += len(messages) + len(messages.unreadable)
    return sent


class _Bundler:
    """Puts a file's records into messages of the stream's format, up to `most` in each."""

    def __init__(self, producer: Producer, decoder: Decoder, most: int) -> None:
        self._producer, self._decoder, stream = producer, decoder, producer.stream
        self._format = stream.format
        self._codec = msgspec.json if stream.format == "json" else msgspec.msgpack
        # Entries that share a message and a row key would be taken for one whole row.
        is_whole = stream.whole and not stream.columns
        is_one_list = indexes_the_value(list(stream.fields or producer.fields))
        # A query's rows replace those of their message's id, so a message has one id.
        is_one_version = stream.sql and stream.id_fields
        self._most = 1 if is_whole or is_one_list or is_one_version else most

    def values(self, messages: Messages, rejected: set[int]) -> Iterator[bytes]:
        bundles = list(self._bundles(messages, rejected))
        values = [bundle[0] if len(bundle) == 1 else self._joined(bundle) for bundle in bundles]
        # Together, records may pass a limit on one message that none of them passes alone.
        records = ((at, 0, value, None) for at, value in enumerate(values))
        trial = self._decoder.decode(Messages.of(messages.partition, 0, len(values), records))
        too_large = {rejection.offset for rejection in trial.rejections}
        for at, value in enumerate(values):
            yield from bundles[at] if at in too_large else [value]

    def _bundles(self, messages: Messages, rejected: set[int]) -> Iterator[list[bytes]]:
        """The messages to send as one, in the file's order."""
        bundle: list[bytes] = []
        count = size = 0
        for index, offset in enumerate(messages.table[:, OFFSET].tolist()):
            is_good = offset not in rejected
            for value in self._converted(messages.value(index) or b"", messages.format, is_good):
                more = (is_good and len(self._records(value))) or self._most
                if bundle and (count + more > self._most or size + len(value) > _MESSAGE_BYTES):
                    yield bundle
                    bundle, count, size = [], 0, 0
                bundle.append(value)
                count, size = count + more, size + len(value)
        if bundle:
            yield bundle

    def _converted(self, value: bytes, format: str | None, is_good: bool) -> list[bytes]:
        if format == self._format:
            return [value]
        if not is_good:
            with suppress(*_FAILURES):
                return [self._encode(_LOADERS[format](value), allow_nan=True)]
            return [value]
        content, converted = _LOADERS[format](value), []
        for each in content if isinstance(content, JsonLines) else [content]:
            try:
                converted.append(self._encode(each, allow_nan=False))
            except ValueError:
                converted.append(self._encode(_portable(each), allow_nan=False))
        return converted

    def _encode(self, content: Any, *, allow_nan: bool) -> bytes:
        if self._format != "json":
            return self._producer.encode(content)
        # The producer would write NaN as null, which a default would then fill.
        return _ENCODERS[allow_nan](content).encode()

    def _records(self, value: bytes) -> list[msgspec.Raw]:
        """Those of a message, unchanged; or none if it would read otherwise as part of a list."""
        first = value.lstrip()[:1] if self._format == "json" else value[:1]
        with suppress(*_FAILURES):
            if first in _LIST_STARTS[self._format]:
                return list(self._codec.decode(value, type=list[msgspec.Raw]))
            if first == b"{" or self._format != "json":
                return [self._codec.decode(value, type=msgspec.Raw)]
        return []

    def _joined(self, values: list[bytes]) -> bytes:
        joined: bytes = self._codec.encode([r for value in values for r in self._records(value)])
        return joined


def _portable(value: Any) -> Any:
    """Without what one format or the other cannot hold, which can only be where it is not read."""
    if isinstance(value, dict):
        return {_portable(name): _portable(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_portable, value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _binary(value: bytes) -> dict[str, str]:
    """In an object, so that it does not pass for a key."""
    return {"base64": base64.b64encode(value).decode()}


_ENCODERS = {
    allow_nan: json.JSONEncoder(
        ensure_ascii=False, allow_nan=allow_nan, separators=(",", ":"), default=_binary
    ).encode
    for allow_nan in (False, True)
}
