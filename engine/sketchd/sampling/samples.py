"""A few thousand messages of a topic or a file, taken in bounded time and memory."""

import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import TypeVar

from sketchd.config import Config, Stream
from sketchd.errors import LogChangedError, SketchdError
from sketchd.files.reading import Input, read_file
from sketchd.kafka.acls import Acl
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.log import Messages, Offsets
from sketchd.log.messages import OFFSET, VALUE_SIZE

T = TypeVar("T")

SAMPLE_SIZE = 4000
_SAMPLE_BYTES = 16 * 2**20
_MOST_PARTITIONS, _MOST_FILES = 50, 16
#: Seconds to wait for a broker that does not answer, and for each round of fetches.
_PATIENCE, _FETCH_SECONDS = 2, 5


def open_kafka(config: Config) -> "closing[KafkaLog]":
    return closing(KafkaLog(Connection(config.kafka, patience=_PATIENCE), config.limits))


def sample_topics(kafka: KafkaLog, topics: Sequence[str], *, oldest: bool = True) -> list[Messages]:
    """The newest messages of each partition and, with `oldest`, the first ones too."""
    kafka.require([Acl("Read", "topic", topic) for topic in topics])
    kafka.wait_for(topics, for_ever=False)
    infos = kafka.describe(topics).values()
    first = {p: offset for info in infos for p, offset in info.first.items()}
    end = {p: offset for info in infos for p, offset in info.end.items()}
    partitions = _spread(sorted(p for p in end if first[p] < end[p]), _MOST_PARTITIONS)
    each = SAMPLE_SIZE // max(len(partitions), 1) // (2 if oldest else 1)
    pieces = _fetch(kafka, {p: first[p] for p in partitions}, end, each) if oldest else []
    reached = first | {piece.partition: piece.end for piece in pieces}
    pieces += _fetch(kafka, {p: max(reached[p], end[p] - each) for p in partitions}, end, each)
    if not any(len(piece) or piece.unreadable for piece in pieces):
        names = ", ".join(map(repr, topics))
        if partitions and not pieces:
            raise SketchdError(f"Kafka sent no message of {names} in time; try again")
        raise SketchdError(f"the topic {names} is empty; send it some messages first")
    return pieces


def sample_file(
    opened: Input, stream: Stream, extra_fields: Iterable[str], message_bytes: int
) -> list[Messages]:
    """Records spread over the first few megabytes of a file, or of several Parquet files."""
    parts = [opened]
    if len(opened.files) > 1:
        parts = [Input(file.path) for file in _spread(opened.files, _MOST_FILES)]
    pieces = []
    for part in parts:
        with closing(read_file(part, stream, extra_fields, message_bytes)) as read:
            pieces += [_thinned(piece, SAMPLE_SIZE // len(parts)) for piece in islice(read, 1)]
    return pieces


def _fetch(kafka: KafkaLog, start: Offsets, end: Offsets, each: int) -> list[Messages]:
    """Up to `each` messages of each partition, however many offsets compaction has removed."""
    wanted = {p: each for p in start if start[p] < end[p]}
    if not wanted:
        return []
    room = dict.fromkeys(wanted, _SAMPLE_BYTES // len(wanted))
    pieces, waited = [], 0.0
    # The reader is assigned its partitions, so it joins no group and commits nothing.
    with closing(kafka.reader(max_partition_fetch_bytes=2**18, fetch_max_wait_ms=100)) as reader:
        reader.assign({p: start[p] for p in wanted})
        while wanted and waited < _FETCH_SECONDS:
            # Only the wait counts, since a first run also spends time compiling.
            began = time.monotonic()
            try:
                polled = reader.poll()
            except LogChangedError:  # Retention has just removed the oldest messages.
                break
            waited += time.monotonic() - began
            for piece in reader.unpack(polled):
                if (partition := piece.partition) not in wanted:
                    continue
                beyond = piece.table[wanted[partition] :, OFFSET][:1].tolist()
                pieces.append(kept := piece.between(piece.start, min([end[partition], *beyond])))
                wanted[partition] -= len(kept)
                room[partition] -= int(kept.table[:, VALUE_SIZE].sum())
                if min(wanted[partition], room[partition], end[partition] - kept.end) <= 0:
                    del wanted[partition]
                    if wanted:
                        reader.leave(partition)
    return pieces


def _spread(items: Sequence[T], most: int) -> list[T]:
    count = min(len(items), most)
    return [items[at * len(items) // count] for at in range(count)]


def _thinned(piece: Messages, most: int) -> Messages:
    """Short runs of neighbours, since every n-th record might follow a cycle in the data."""
    run, count = 50, len(piece) + len(piece.unreadable)
    if count <= most:
        return piece
    step = -(-count // most)
    return replace(
        piece,
        table=piece.table[(piece.table[:, OFFSET] - piece.start) // run % step == 0],
        unreadable=tuple(
            r for r in piece.unreadable if (r.offset - piece.start) // run % step == 0
        ),
    )
