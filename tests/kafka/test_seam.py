"""The compiled reader against kafka-python's ordinary `poll()`, on a real broker."""

import json
import time
from contextlib import closing
from random import Random

import numpy as np
import pytest
from kafka import TopicPartition
from kafka.consumer import fetcher
from kafka.record.memory_records import MemoryRecords

from sketchd.config import Kafka, Limits, Output
from sketchd.errors import SketchdError
from sketchd.kafka.client import Connection
from sketchd.kafka.fetch import Fetch
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.sink import KafkaSink
from sketchd.log import Partition
from sketchd.log.messages import OFFSET, TIME
from tests.jobs import Job, eventually

CODECS = (None, "gzip", "snappy", "lz4", "zstd")
BOTH_READERS = pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "poll"])


def open_log(job, compiled=True, **limits):
    connection = Connection(Kafka(bootstrap_servers=job.address), patience=60)
    return closing(KafkaLog(connection, Limits(**limits), compiled=compiled))


def read(kafka, topic, start, end):
    """The (offset, time, key, value) records of a range, which must come in pieces that join."""
    partition, records = Partition(topic, 0), []
    for messages in kafka.read({partition: start}, {partition: end}):
        assert messages.start == start and not messages.unreadable
        places = enumerate(messages.table[:, [OFFSET, TIME]].tolist())
        records += [(*place, messages.key(i), messages.value(i)) for i, place in places]
        start = messages.end
    assert start == end
    return records


def end_of(kafka, topic):
    return kafka.describe([topic])[topic].end[Partition(topic, 0)]


def send_batch(producer, topic, random, size):
    """Returns the records, with the offsets that the broker gave them."""
    sent = []
    for _ in range(size):
        key = random.choice([None, b"", random.randbytes(9)])
        value = random.choice([None, b"", random.randbytes(40), b"text" * random.randrange(900)])
        headers = random.choice([[], [("trace", random.randbytes(70)), ("é", b"")]])
        at = int(time.time() * 1000) - random.randrange(10**6)
        key = b"gone" if key is None and value is None else key
        future = producer.send(topic, value, key, headers=headers, partition=0, timestamp_ms=at)
        sent.append((future, at, key, value))
    producer.flush()
    return [(future.get().offset, *rest) for future, *rest in sent]


@pytest.fixture(scope="module")
def mixed(broker, tmp_path_factory):
    """A topic of every codec and of interleaved transactions; its committed records; its end."""
    job, random = Job(broker, tmp_path_factory.mktemp("mixed")), Random(0)
    job.create_topic(1)
    options = {"linger_ms": 10_000, "batch_size": 2**20}
    plain = [job.producer(compression_type=codec, **options) for codec in CODECS]
    first, second = (
        job.producer(transactional_id=f"{job.topic}.{codec}", compression_type=codec, **options)
        for codec in ("lz4", None)
    )
    committed, pending = [], {first: [], second: []}

    def send(producer):
        records = send_batch(producer, job.topic, random, random.choice([1, 8, 30]))
        pending.get(producer, committed).extend(records)

    for producer in pending:
        producer.init_transactions()
    for outcomes in [(True, False), (False, False), (False, True), (True, True), (True, False)]:
        for producer in pending:
            producer.begin_transaction()
        for producer in random.sample([*plain, *pending, *pending], 9):
            send(producer)
        for producer, commits in zip(pending, outcomes, strict=True):
            send(producer)
            (producer.commit_transaction if commits else producer.abort_transaction)()
            committed += pending[producer] if commits else []
            last, pending[producer] = pending[producer][-1][0], []
    for producer in (*plain, *pending):
        producer.close()
    with open_log(job) as kafka:
        # The log ends in an aborted transaction and its marker.
        eventually(lambda: end_of(kafka, job.topic) > last)
        return job, sorted(committed), end_of(kafka, job.topic)


@BOTH_READERS
def test_only_committed_records_are_read_from_any_offset(mixed, compiled):
    job, committed, end = mixed
    random, last = Random(1), committed[-1][0]
    assert len(committed) < 0.9 * end and last < end - 2
    ranges = [(0, end), (last, end), (end - 1, end)]
    ranges += [sorted(random.sample(range(end), 2)) for _ in range(4)]
    with open_log(job, compiled) as kafka:
        for start, stop in ranges:
            expected = [record for record in committed if start <= record[0] < stop]
            assert read(kafka, job.topic, start, stop) == expected


@BOTH_READERS
def test_fetches_that_end_inside_batches_and_transactions(mixed, compiled):
    job, committed, end = mixed
    partition, offsets, kinds = Partition(job.topic, 0), [], set()
    with (
        open_log(job, compiled) as kafka,
        closing(kafka.reader(max_partition_fetch_bytes=3000, fetch_max_bytes=3000)) as reader,
    ):
        reader.assign({partition: 0})
        while reader.positions[partition] < end:
            polled = reader.poll()
            kinds |= {type(record) is Fetch for records in polled.values() for record in records}
            offsets += [m.table[:, OFFSET].tolist() for m in reader.unpack(polled)]
    assert [offset for piece in offsets for offset in piece] == [r[0] for r in committed]
    assert len(offsets) > 10 and kinds == {compiled}


def test_a_large_fetch_stays_where_it_was_received_and_other_consumers_get_bytes(broker, tmp_path):
    job, value = Job(broker, tmp_path), Random(0).randbytes(300_000)
    job.create_topic(1)
    with closing(job.producer()) as producer:
        producer.send(job.topic, value).get()
    with open_log(job) as kafka:
        (messages,) = kafka.read({}, {Partition(job.topic, 0): 1})
        assert messages.value(0) == value and isinstance(messages.data.base.obj, np.ndarray)
        with closing(kafka.connection.consumer()) as plain:
            plain.assign([partition := TopicPartition(job.topic, 0)])
            plain.seek(partition, 0)
            (record,) = eventually(lambda: plain.poll(100).get(partition))
    assert type(record.value) is bytes and record.value == value


def test_without_the_seam_it_warns_and_reads_the_same(mixed, monkeypatch, caplog):
    job, committed, end = mixed
    known = fetcher.Fetcher.PartitionRecords

    class Rewritten:
        """The same behaviour, with none of the methods that the seam overrides."""

        def __new__(cls, *arguments, **options):
            return known(*arguments, **options)

    monkeypatch.setattr(fetcher.Fetcher, "PartitionRecords", Rewritten)
    monkeypatch.delattr(Fetch, "unpack")
    with open_log(job) as kafka:
        assert read(kafka, job.topic, 0, end) == committed
    assert "lacks the seam" in caplog.text


@BOTH_READERS
def test_a_batch_damaged_on_its_way_stops_the_read(mixed, compiled, monkeypatch):
    job, _, end = mixed

    def damaged(data):
        data = bytearray(data)
        data[62:63] = bytes(byte ^ 1 for byte in data[62:63])
        return MemoryRecords(bytes(data))

    monkeypatch.setattr(fetcher, "MemoryRecords", damaged)
    with open_log(job, compiled) as kafka, pytest.raises(SketchdError, match=r"(?i)offset 0 .*crc"):
        read(kafka, job.topic, 0, end)


def test_times_set_by_the_broker(job):
    job.create_topic(1, configs={"message.timestamp.type": "LogAppendTime"})
    with job.producer() as producer:
        future = producer.send(job.topic, b"a", timestamp_ms=5)
    with open_log(job) as kafka:
        assert read(kafka, job.topic, 0, 1) == [(0, future.get().timestamp, None, b"a")]
    assert future.get().timestamp > 10**12


@BOTH_READERS
def test_headers_are_read_and_reach_the_dead_letter_topic(job, compiled):
    sent = [[("type", b"sale"), ("é", b""), ("type", bytes(300))], [], [("a", b"\xff")]]
    job.create_topic(1)
    producer, partition = job.producer(compression_type="lz4"), Partition(job.topic, 0)
    for headers, value in zip(sent, (b"x" * 99, b"y", None), strict=True):
        producer.send(job.topic, value, b"key", headers=headers)
    producer.flush()
    output = Output(topic=f"{job.topic}.out")
    with open_log(job, compiled) as kafka, closing(KafkaSink(kafka, output)) as sink:
        pieces = kafka.read({partition: 0}, {partition: 3})
        refused = [piece.reject(i, "bad") for piece in pieces for i in range(len(piece))]
        assert [list(rejection.headers) for rejection in refused] == sent
        sink.dead_letters([("s", refused[0])])
    (letter,) = job.records(output.dead_letter_topic)
    assert letter.headers[:4] == [*sent[0], ("reason", b"bad")]


def test_what_cannot_be_read_goes_to_the_dead_letter_topic_as_it_came(job):
    job.configure(
        '[streams.s]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"\nsize = 64\n'
        '[limits]\ndecompressed_bytes = "100kB"',
        output='max_message_bytes = "20kB"',
    ).create_topic(1)
    good = json.dumps({"row": 1, "col": 2, "value": 3}).encode()
    with job.producer(compression_type="zstd", linger_ms=10_000, batch_size=2**20) as producer:
        for batch in ([good, b"\xff{", b"?" * 30_000], [good, b" " * 200_000 + good], [good]):
            for value in batch:
                producer.send(job.topic, value, b"key")
            producer.flush()

    estimate = job.run_to_end().last()
    assert (estimate["updates"], estimate["rejected"]) == (2, 4)
    garbled, long, batch = job.records(f"{job.output}.dead-letter")
    headers = {name: value.decode() for name, value in garbled.headers}
    assert (garbled.key, garbled.value) == (b"key", b"\xff{")
    assert headers.pop("reason").startswith("not valid json")
    assert headers == {"stream": "s", "topic": job.topic, "partition": "0", "offset": "1"}
    assert dict(long.headers)["truncated_from"] == b"30000" and 10_000 < len(long.value) < 20_000
    assert b"batch of 2 messages" in dict(batch.headers)["reason"]
    assert [record.offset for record in MemoryRecords(batch.value).next_batch()] == [3, 4]
