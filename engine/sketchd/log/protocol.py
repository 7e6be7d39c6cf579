"""What the engine asks of a log."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import Protocol

from sketchd.errors import TruncationError
from sketchd.log.last_read import LastReads, describe_truncation
from sketchd.log.messages import Messages
from sketchd.log.offsets import Offsets

#: The end offset of a file that has not been read yet.
UNKNOWN_END = 2**62


@dataclass(frozen=True)
class TopicInfo:
    """`identity` tells this topic from another of the same name; snapshots keep it."""

    identity: str
    first: Offsets
    end: Offsets


class Log(Protocol):
    """Several threads may use one log at once."""

    #: Names the snapshots of runs on this kind of log.
    kind: str

    def describe(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """The topics as they are now."""

    def continues(self, topic: str, identity: str) -> bool:
        """Whether the topic is still the one that had this identity, perhaps with more data."""

    def compacted(self, topics: Iterable[str]) -> dict[str, int]:
        """Those of the topics that are compacted, with the milliseconds that tombstones last."""

    def truncations(self, last_reads: LastReads) -> Offsets:
        """Where partitions first differ from what was read, for those that do."""

    def last_before(self, offsets: Offsets) -> LastReads:
        """What `truncations` would need, had the log just been read up to these offsets."""

    def offsets_at(self, topic: str, time_ms: int) -> Offsets:
        """The first offset of each partition at or after a time."""

    def read(
        self, start: Offsets, end: Offsets, after: LastReads | None = None
    ) -> Generator[Messages, None, None]:
        """The range, in pieces that join without gap in each partition.

        Raises `LogChangedError` if part of it is gone, or if the reads that it comes `after` are.
        """


def require_intact(log: Log, last_reads: LastReads) -> None:
    if found := log.truncations(last_reads):
        read_to = {partition: read.end for partition, read in last_reads.items()}
        raise TruncationError(describe_truncation(found, read_to))
