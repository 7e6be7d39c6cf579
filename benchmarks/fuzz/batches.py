"""The compiled scan of record batches against kafka-python's own reader."""

import struct
from collections import Counter
from dataclasses import dataclass, replace
from random import Random
from typing import NamedTuple

import numpy as np
from crc32c import crc32c
from kafka import TopicPartition, codec
from kafka.consumer.fetcher import Fetcher
from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.memory_records import MemoryRecords

from benchmarks.fuzz.damage import guarded, mutated
from sketchd.errors import SketchdError
from sketchd.kafka.batches import scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log import Partition
from sketchd.log.messages import OFFSET, TIME

FETCHES = 10
_HEADER_SIZE, _READ_COMMITTED = 61, 1
_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x08, 0x10, 0x20
#: A codec's number and its encoder, with the framings that different clients use.
CODECS = {
    "none": (0, bytes),
    "gzip": (1, codec.gzip_encode),
    "snappy": (2, lambda data: codec.snappy_encode(data, xerial_blocksize=200)),
    "bare snappy": (2, lambda data: codec.snappy_encode(data, xerial_compatible=False)),
    "lz4": (3, codec.lz4_encode),
    "zstd": (4, codec.zstd_encode),
}


class Aborted(NamedTuple):
    producer_id: int
    first_offset: int


@dataclass(frozen=True)
class Batch:
    """It covers the offsets from `base` up to `next`. `payload` is its records, as compressed."""

    base: int
    next: int
    count: int
    payload: bytes
    flags: int = 0
    producer: int = -1
    time: int = 0

    def __bytes__(self):
        checked = struct.pack(
            ">hiqqqhii", self.flags, self.next - self.base - 1, self.time, self.time + 99,
            self.producer, 0, 0, self.count,
        ) + self.payload  # fmt: skip
        return struct.pack(">qiibI", self.base, len(checked) + 9, 3, 2, crc32c(checked)) + checked


def records_of(records):
    """The bytes of (offset delta, time delta, key, value, headers) records."""
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**31)
    for position, elapsed, key, value, headers in records:
        builder.append(position, 10**12 + elapsed, key, value, headers)
    return bytes(builder.build()[_HEADER_SIZE:])


def unpack(data, start=0, aborted=(), max_bytes=2**24, *, at_end=True):
    """sketchd's (offset, time, key, value, headers) records, its rejections and the next offset."""
    buffer = guarded(data, at_end=at_end)
    batches, records, rejections, end = scan_batches(buffer), [], [], start
    if len(batches):
        aborted = np.array(aborted, np.int64).reshape(-1, 2)
        for messages in Fetch(Partition("t", 0), start, buffer, batches, aborted).unpack(max_bytes):
            assert messages.start == end, "the pieces do not join"
            places = enumerate(messages.table[:, [OFFSET, TIME]].tolist())
            records += [
                (*place, messages.key(i), messages.value(i), tuple(messages.headers(i)))
                for i, place in places
            ]
            rejections, end = [*rejections, *messages.unreadable], messages.end
    return records, rejections, end


def by_library(data, start=0, aborted=()):
    reader = Fetcher.PartitionRecords(
        start, TopicPartition("t", 0), MemoryRecords(data),
        isolation_level=_READ_COMMITTED, aborted_transactions=aborted,
    )  # fmt: skip
    records = [
        (r.offset, r.timestamp, r.key, r.value, tuple(r.headers)) for r in reader.record_iterator
    ]
    return records, [], reader.next_fetch_offset


def check(seed):
    random, seen = Random(seed), Counter()
    for _ in range(FETCHES):
        log, aborted = _log(random)
        seen += _check_valid(random, log, aborted)
        seen += _check_damaged_batch(random, log)
        seen += _check_damaged_bytes(random, log)
    return seen


def _check_valid(random, log, aborted):
    """A fetch may begin inside a batch or a transaction, and be cut off anywhere."""
    first = random.choice([0, random.randrange(len(log))])
    start = random.randrange(log[first].base, log[first].next)
    data = b"".join(map(bytes, log[first:]))
    data = data[: random.choice([len(data), random.randint(len(bytes(log[first])), len(data))])]
    known = [transaction for transaction, marker in aborted if marker >= start]
    found = unpack(data, start, known, at_end=random.random() < 0.8)
    assert found == by_library(data, start, known), f"{data!r} from {start}, aborted {known}"
    return Counter(fetches=1, records=len(found[0]), aborted=len(known))


def _check_damaged_batch(random, log):
    """With its CRC made right, a bad batch is read as the library reads it or refused whole."""
    log = [batch for batch in log if not batch.flags & _CONTROL] or [_batch(random, 0, ["none"])]
    at = random.randrange(len(log))
    sound = log[at]
    match random.randrange(6):
        case 0:
            bad = replace(sound, count=random.choice([sound.count + 1, sound.count - 1, 2**31 - 1]))
        case 1:
            bad = replace(sound, flags=sound.flags ^ random.randint(1, 7))
        case 2 | 3:
            bad = replace(sound, payload=mutated(random, sound.payload))
        case _:
            number, encode = random.choice(list(CODECS.values()))
            records = mutated(random, records_of(_records(random, range(sound.count))))
            bad = replace(sound, flags=number, payload=encode(records))
    alone, refusals, _ = unpack(bytes(bad))
    try:
        expected = by_library(bytes(bad))[0]
    except Exception:
        expected = None  # The library refuses malformed headers, where sketchd stops reading them.
    assert (not alone) if refusals else expected in (None, alone), bad

    # Its neighbours are unharmed, and it fares as it did alone.
    before, after = (b"".join(map(bytes, part)) for part in (log[:at], log[at + 1 :]))
    records, rejections, end = unpack(before + bytes(bad) + after)
    whole = by_library(before)[0] + alone + by_library(after)[0]
    width = (
        4 if expected is None else 5
    )  # Malformed headers, which no broker stores, are undefined.
    assert [r[:width] for r in records] == [r[:width] for r in whole], (log, bad)
    assert (rejections, end) == (refusals, log[-1].next), (log, bad)
    return Counter(damaged=1, refused=len(refusals))


def _check_damaged_bytes(random, log):
    """Damage that the CRC covers is never read as data, and no other is fatal."""
    data = b"".join(map(bytes, log))
    try:
        records = unpack(mutated(random, data))[0]
    except SketchdError as error:
        assert "CRC" in str(error)
        return Counter({"bad CRCs": 1})
    assert {record[1:] for record in records} <= {record[1:] for record in by_library(data)[0]}
    return Counter()


def _log(random):
    """Batches, and each aborted transaction with the offset of its marker."""
    codecs = random.sample(sorted(CODECS), random.choice([1, 1, 3]))
    log, aborted, opened, offset = [], [], {}, random.choice([0, 2**40])
    for _ in range(random.randint(1, 12)):
        producer = random.choice([-1, 1, 2])
        if producer in opened and random.random() < 0.6:
            first, commits = opened.pop(producer), random.random() < 0.4
            marker = records_of([(0, 0, struct.pack(">hh", 0, commits), bytes(6), [])])
            log.append(Batch(offset, offset + 1, 1, marker, _TRANSACTIONAL | _CONTROL, producer))
            aborted += [] if commits else [(Aborted(producer, first), offset)]
        else:
            batch = _batch(random, offset, codecs)
            if producer >= 0:
                opened.setdefault(producer, offset)
                batch = replace(batch, flags=batch.flags | _TRANSACTIONAL, producer=producer)
            log.append(batch)
        offset = log[-1].next + random.choice([0, 0, 0, 5])
    return log, aborted + [(Aborted(*still_open), offset) for still_open in opened.items()]


def _batch(random, base, codecs):
    """Compaction may have taken some of its records, or all."""
    size = random.choice([1, 1, 2, 5, 70])
    kept = sorted(random.sample(range(size), random.choice([size, size, random.randint(0, size)])))
    number, encode = CODECS[random.choice(codecs) if kept else "none"]
    payload = encode(records_of(_records(random, kept))) if kept else b""
    flags = number | random.choice([0, 0, _APPEND_TIME])
    return Batch(base, base + size, len(kept), payload, flags, time=random.randrange(2**41))


def _records(random, positions):
    def blob():
        size = random.choice([None, 0, 1, 9, 30, 30, 63, 64, 8200 if len(positions) < 9 else 200])
        return size if size is None else random.choice([random.randbytes(size), b"x" * size])

    for position in positions:
        headers = [("name", blob()) for _ in range(random.choice([0, 0, 0, 2]))]
        yield position, random.choice([0, 1, -70, 2**35]), blob(), blob(), headers
