"""Sends a file to a stream's topic."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path
from threading import Event
from typing import Any

from sketchd.config import Config, View
from sketchd.decode import Decoder
from sketchd.decode.formats.envelopes import is_wrapped, unwrap
from sketchd.decode.formats.loaders import load_json, load_msgpack
from sketchd.files import read_file
from sketchd.kafka.producer import Producer
from sketchd.log import Messages
from sketchd.log.messages import OFFSET
from sketchd.run.ingest.dead_letters import RejectionLog

# Far enough under a broker's limit to allow for a change of format.
_MESSAGE_BYTES = 2**17


def upload(config: Config, name: str, path: Path, partitions: int, per_message: int) -> int:
    """Returns how many records were sent.

    A record that the engine will reject goes in a message of its own, so it takes no other
    with it, and reaches the dead-letter topic.
    """
    with Producer(config, name, partitions=partitions) as producer:
        stream, sent = producer.stream, 0
        extra_fields = producer.fields[len(stream.read_fields) :]
        # A file that is bad as a whole must be found out before any of it is sent.
        deque(read_file(path, stream, extra_fields) if path.is_file() else (), 0)
        decoder, rejections = (
            Decoder(config, View(name, extra_fields), Event()),
            RejectionLog(by_line=True),
        )
        # Entries that share a message and a row key would be taken for one whole row.
        per_message = 1 if stream.whole and not stream.columns else per_message
        for messages in read_file(path, stream, extra_fields):
            rejected = decoder.decode(messages).rejections
            rejections.note((name, rejection) for rejection in rejected)
            alone = {rejection.offset for rejection in rejected}
            for value in _bundle(messages, alone, per_message, producer):
                producer.send_message(value)
            for rejection in messages.unreadable:
                producer.send_message(rejection.value)
            sent += len(messages) + len(messages.unreadable)
    return sent


def _bundle(messages: Messages, alone: set[int], most: int, producer: Producer) -> Iterator[bytes]:
    load = load_json if messages.format == "json" else load_msgpack
    records: list[Any] = []
    size = 0
    for index, offset in enumerate(messages.table[:, OFFSET].tolist()):
        value = messages.value(index) or b""
        if offset in alone:
            try:
                yield producer.encode(load(value))
            except (ValueError, TypeError, OverflowError):
                yield value
            continue
        content = unwrap(load(value)) if is_wrapped(producer.fields) else load(value)
        more = content if isinstance(content, list) else [content]
        if records and (len(records) + len(more) > most or size + len(value) > _MESSAGE_BYTES):
            yield producer.encode(records[0] if len(records) == 1 else records)
            records, size = [], 0
        records += more
        size += len(value)
    if records:
        yield producer.encode(records[0] if len(records) == 1 else records)
