"""Topics of generated updates. Every partition holds one pool of messages, again and again."""

import subprocess
import tempfile
import uuid
import zlib
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec

from benchmarks.rig.command import require
from benchmarks.rig.java import java
from sketchd.config import Kafka, Limits
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.log import Partition

POOL = 250_000


@cache
def ratings(users=610, films=9724, count=POOL):
    """Rows, columns and values, about as skewed as MovieLens. Half-stars add up exactly."""
    rng = np.random.default_rng(0)

    def skewed(keys, head):
        weights = 1 / (np.arange(keys) + head * keys)
        return 1 + rng.choice(rng.permutation(keys), count, p=weights / weights.sum())

    return skewed(users, 0.015), skewed(films, 0.005), rng.integers(1, 11, count) / 2


def records(columns):
    lists = (np.asarray(column).tolist() for column in columns)
    return ({"row": r, "col": c, "value": v} for r, c, v in zip(*lists, strict=True))


def one_each(columns, format):
    return map(getattr(msgspec, format).encode, records(columns))


@dataclass(frozen=True)
class Topic:
    label: str
    format: str = "msgpack"
    #: Gives the pool's rows, columns and values, which `encode` turns into messages.
    pool: Callable = ratings
    encode: Callable = one_each
    partitions: int = 4
    codec: str = "none"
    #: The most records in a batch. Batches also end at 16 KiB before compression.
    batch: int = 2**30
    transactional: bool = False
    # These are set once the topic is on a broker.
    address: str = ""
    name: str = ""
    updates: int = 0

    @property
    def round_size(self):
        return len(self.pool()[0]) * self.partitions

    def filled(self, address, updates):
        """The topic with about this many updates, in whole rounds. A full one is used again."""
        rounds = max(1, round(updates / self.round_size))
        data, count = _encoded(self.pool, self.encode, self.format)
        name = f"bench-{self.label}-{self.partitions}x{rounds}-{zlib.crc32(data):08x}"
        topic = replace(self, address=address, name=name, updates=rounds * self.round_size)
        with KafkaAdminClient(bootstrap_servers=address) as admin:
            if name in admin.list_topics():
                ends = {TopicPartition(name, p): OffsetSpec.LATEST for p in range(self.partitions)}
                found = admin.list_partition_offsets(ends, "read_committed").values()
                if all(end.offset >= rounds * count for end in found):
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

    def load(self, rounds):
        with self.loading(rounds) as loader:
            require(loader.wait() == 0, f"{self.name} could not be filled")

    @contextmanager
    def loading(self, rounds, rate=0, *, held=False):
        """The loader's process, which sends `rate` messages a second and prints when it began."""
        with tempfile.NamedTemporaryFile() as file:
            file.write(_encoded(self.pool, self.encode, self.format)[0])
            file.flush()
            settings = {"topic": self.name, "messages": file.name, "rounds": rounds, "rate": rate}
            settings["held"] = held
            for key in ("address", "partitions", "codec", "batch", "transactional"):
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
        with KafkaAdminClient(bootstrap_servers=address) as admin:
            admin.delete_topics([topic.name])


@cache
def _encoded(pool, encode, format):
    """The loader's file, and the number of messages in it."""
    framed = [len(message).to_bytes(4) + message for message in encode(pool(), format)]
    return b"".join(framed), len(framed)
