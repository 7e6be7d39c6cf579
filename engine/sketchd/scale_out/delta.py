"""A worker's sketches of what it has read since its last commit."""

from dataclasses import dataclass, field
from typing import Self

from sketchd import packing
from sketchd.api.sketch import State
from sketchd.config import Config
from sketchd.config.sketches import require
from sketchd.errors import ConfigError, StateError, Stopped
from sketchd.kafka.log import KafkaLog
from sketchd.log import LastReads, Offsets, Partition, flatten, nest
from sketchd.log.last_read import restore_last_reads, serialize_last_reads

VERSION = 1


@dataclass(frozen=True)
class Delta:
    """One transaction of a worker. The fields' names are the keys on the delta topic.

    Args:
        job: The config's fingerprint.
        topics: The identity of each input topic.
        start: The first offsets that it covers.
        end: The offsets after the last.
        tallies: Each sketch's serialized state. One that failed in the worker has none.
        last_read: What lies just before `end`, with its leader epoch.
    """

    job: str
    topics: dict[str, str]
    start: Offsets
    end: Offsets
    tallies: dict[str, State]
    last_read: LastReads = field(default_factory=dict)

    def pack(self) -> bytes:
        ranges = {
            "start": nest(self.start),
            "end": nest(self.end),
            "last_read": serialize_last_reads(self.last_read),
        }
        return packing.pack({"version": VERSION, **vars(self), **ranges})

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        content = packing.unpack(data)
        if content["version"] > VERSION:
            raise StateError("a worker is newer than this reducer; upgrade the reducer first")
        start, end = flatten(content["start"]), flatten(content["end"])
        last_read = restore_last_reads(content.get("last_read", {}))
        return cls(content["job"], content["topics"], start, end, content["tallies"], last_read)


class GroupRegistration:
    """Which config a group runs, kept as the metadata of the reducer's committed offset."""

    def __init__(self, config: Config, kafka: KafkaLog) -> None:
        self._config, self._kafka = config, kafka
        self._group = f"{config.group}.reducer"
        # One partition keeps the deltas in the order in which they were committed.
        self.partition = Partition(config.delta_topic, 0)
        kafka.create(config.delta_topic, partitions=1, configs={"cleanup.policy": "delete"})

    def announce(self, offset: int, *, must: bool = False) -> bool:
        offsets, note = {self.partition: offset}, self._config.fingerprint
        return self._kafka.commit(self._group, offsets, note, must=must)

    def announce_until_done(self, offset: int) -> None:
        while not self.announce(offset, must=True):
            if self._kafka.connection.stop.wait(0.5):
                raise Stopped

    def check(self) -> None:
        """Refuse a worker whose config is not the group's. The first of all sets it."""
        announced = self._kafka.committed(self._group).get(self.partition)
        if announced is None:
            self.announce(0, must=True)
        elif announced[1] != self._config.fingerprint:
            raise ConfigError(
                f"this worker's streams, sketches or seeds differ from those of the group "
                f"{self._config.group!r}. Give it the reducer's config; to change the config, "
                "restart the reducer first. For a separate job, set another kafka.group."
            )


def require_merging(config: Config) -> None:
    for spec in config.sketches.values():
        require(spec, "merge", "scale-out")
