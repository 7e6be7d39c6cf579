"""Topics of generated updates. Every partition holds one pool of messages, again and again."""

import subprocess
import tempfile
import uuid
import zlib
from collections import namedtuple
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count, islice
from pathlib import Path
from statistics import fmean

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec

from benchmarks.rig.command import require
from benchmarks.rig.java import java
from benchmarks.rig.pools import ROUND, Message, one_each, ratings
from sketchd.config import Kafka, Limits
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.log import Partition

#: `file` is what the loader reads.
_Encoded = namedtuple("_Encoded", "file messages value_bytes")


@dataclass(frozen=True)
class Topic:
    label: str
    format: str = "msgpack"
    #: Gives the `Pool`, which `encode` turns into values or `Message`s.
    pool: Callable = ratings
    encode: Callable = one_each
    #: The keys of a stream that reads it.
    stream: dict = field(default_factory=dict)
    partitions: int = 4
    codec: str = "none"
    #: The most records in a batch. Batches also end at 16 KiB before compression.
    batch: int = 2**30
    transactional: bool = False
    #: How far timestamps move from round to round. Messages that hold `ROUND` need it set.
    round_seconds: int = 0
    # These are set once the topic is on a broker.
    address: str = ""
    name: str = ""
    rounds: int = 0

    @property
    def round_size(self):
        """In records."""
        return len(self.pool()) * self.partitions

    @property
    def records(self):
        return self.rounds * self.round_size

    @property
    def updates(self):
        return self.rounds * len(self.pool().values) * self.partitions

    @property
    def value_bytes(self):
        """The mean size of a value."""
        return _encoded(self.pool, self.encode, self.format).value_bytes

    def first(self, number):
        """The messages at the start of each partition."""
        messages = (
            message._replace(value=message.value and message.value.replace(ROUND.encode(), digits))
            for digits in (b"%d" % n for n in count(10_000))
            for message in _messages(self.pool, self.encode, self.format)
        )
        return list(islice(messages, number))

    def filled(self, address, records):
        """The topic with about this many records, in whole rounds. A full one is used again."""
        rounds = max(1, round(records / self.round_size))
        data, messages, _ = _encoded(self.pool, self.encode, self.format)
        name = f"bench-{self.label}-{self.partitions}x{rounds}-{zlib.crc32(data):08x}"
        topic = replace(self, address=address, name=name, rounds=rounds)
        with KafkaAdminClient(bootstrap_servers=address) as admin:
            if name in admin.list_topics():
                ends = {TopicPartition(name, p): OffsetSpec.LATEST for p in range(self.partitions)}
                found = admin.list_partition_offsets(ends, "read_committed").values()
                if all(end.offset >= rounds * messages for end in found):
                    return topic
                admin.delete_topics([name])
        topic.create()
        topic.load(rounds)
        return topic

    def warm(self):
        """Fetch it all, so that the next reader finds it in the broker's page cache."""
        partitions = [Partition(self.name, p) for p in range(self.partitions)]
        with (
            closing(KafkaLog(Connection(Kafka(bootstrap_servers=self.address)), Limits())) as log,
            closing(log.reader(isolation_level="read_uncommitted")) as reader,
        ):
            reader.assign(dict.fromkeys(partitions, 0))
            ends = reader.consumer.end_offsets(list(reader.consumer.assignment()))
            while any(reader.consumer.position(p) < end for p, end in ends.items()):
                reader.poll()

    def create(self):
        with KafkaAdminClient(bootstrap_servers=self.address) as admin:
            settings = {"num_partitions": self.partitions}
            admin.create_topics({self.name: settings}, wait_for_metadata=True)

    def delete(self):
        with KafkaAdminClient(bootstrap_servers=self.address) as admin:
            admin.delete_topics([self.name])

    def load(self, rounds):
        with self.loading(rounds) as loader:
            require(loader.wait() == 0, f"{self.name} could not be filled")

    @contextmanager
    def loading(self, rounds, rate=0, *, held=False):
        """The loader's process, which sends `rate` messages a second and prints when it began."""
        with tempfile.NamedTemporaryFile() as file:
            file.write(_encoded(self.pool, self.encode, self.format).file)
            file.flush()
            settings = {"topic": self.name, "messages": file.name, "rounds": rounds, "rate": rate}
            settings["held"] = held
            for key in (
                "address",
                "partitions",
                "codec",
                "batch",
                "transactional",
                "round_seconds",
            ):
                settings[key] = getattr(self, key)
            launcher, *rest = java(Path(__file__).parent, "Loader")
            command = [launcher, *(f"-D{key}={value}" for key, value in settings.items()), *rest]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            with subprocess.Popen(command, text=True, **pipes) as loader:
                try:
                    if held:
                        require(loader.stdout.readline(), f"{self.name} could not be filled")
                        self.warm()
                        print(file=loader.stdin, flush=True)
                    yield loader
                finally:
                    loader.kill()


MSGPACK = Topic("msgpack")


@contextmanager
def scratch(topic, address):
    """An empty topic of this kind, deleted afterwards."""
    topic = replace(topic, address=address, name=f"bench-{topic.label}-{uuid.uuid4().hex[:8]}")
    topic.create()
    try:
        yield topic
    finally:
        topic.delete()


def _messages(pool, encode, format):
    return (m if isinstance(m, Message) else Message(m) for m in encode(pool(), format))


@cache
def _encoded(pool, encode, format):
    messages = list(_messages(pool, encode, format))
    framed = (
        b"".join([_sized(key), _sized(value), len(headers).to_bytes(4)])
        + b"".join(_sized(name.encode()) + _sized(content) for name, content in headers)
        for value, key, headers in messages
    )
    size = fmean(len(message.value) for message in messages if message.value)
    return _Encoded(b"".join(framed), len(messages), round(size))


def _sized(data):
    return (-1).to_bytes(4, signed=True) if data is None else len(data).to_bytes(4) + data
