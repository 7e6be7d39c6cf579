"""What is kept beside an offset, to tell later whether the log was truncated below it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from sketchd.log.offsets import Offsets, Partition, describe, flatten, nest


class LastRead(NamedTuple):
    """The offsets from `start` up to `end` held one message, at `start`, or else none.

    The leader epoch shows truncation after an election or a restart (KIP-320). A broker that is
    restored from a backup uses its epochs again, and only the checksum shows that.
    """

    start: int
    end: int
    #: The leader epoch in which the last of these offsets was written, or -1.
    epoch: int = -1
    #: Of the message's time, key and value.
    checksum: int | None = None
    #: Where the log was found to be truncated. Kept, since compaction may remove the evidence.
    truncated_at: int | None = None


LastReads = dict[Partition, LastRead]


def advance(last_reads: LastReads, later: Mapping[Partition, LastRead]) -> None:
    """Take in further reads. One of transaction markers alone keeps the message before it."""
    for partition, read in later.items():
        earlier = last_reads.get(partition)
        if earlier and read.checksum is None and earlier.end == read.start:
            read = earlier._replace(end=read.end, epoch=read.epoch)
        last_reads[partition] = read


def restore_last_reads(nested: Mapping[str, Mapping[str, Sequence[Any]]]) -> LastReads:
    return {partition: LastRead(*fields) for partition, fields in flatten(nested).items()}


def serialize_last_reads(last_reads: LastReads) -> dict[str, dict[str, list[int | None]]]:
    return nest({partition: list(read) for partition, read in last_reads.items()})


def describe_truncation(found: Offsets, read_to: Offsets) -> str:
    lost = describe(found, {partition: read_to[partition] for partition in found})
    return f"the log was cut short (truncated), and has lost at least {lost}"
