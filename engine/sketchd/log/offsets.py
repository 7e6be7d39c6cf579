"""Places in a log."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


#: The next offset to read in each partition.
Offsets = dict[Partition, int]


def nest(offsets: Mapping[Partition, T]) -> dict[str, dict[str, T]]:
    """As estimates and snapshots write them: {"topic": {"0": 50418}}."""
    nested: dict[str, dict[str, T]] = {}
    for (topic, number), offset in sorted(offsets.items()):
        nested.setdefault(topic, {})[str(number)] = offset
    return nested


def flatten(nested: Mapping[str, Mapping[str, T]]) -> dict[Partition, T]:
    return {
        Partition(topic, int(number)): offset
        for topic, partitions in nested.items()
        for number, offset in partitions.items()
    }


def describe(start: Offsets, end: Offsets) -> str:
    """The ranges from `start` to `end` that are not empty, for a person."""
    ranges = ((p, start.get(p, 0), stop) for p, stop in sorted(end.items()))
    return ", ".join(
        f"{p} offsets {first} to {stop - 1}" for p, first, stop in ranges if first < stop
    )
