"""The interface of the stateful half of the stage."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from sketchd.api.sketch import State
from sketchd.decode.updates import Updates
from sketchd.log import Offsets


class Difference(NamedTuple):
    updates: Updates
    #: Whether these take back rows that were added before. Such updates are never late.
    is_retraction: bool = False
    #: Whether the sketch must be emptied before it takes these.
    clears: bool = False


class Differencer(ABC):
    """Turns one input's decoded messages into what its sketch must add. One task owns it."""

    @abstractmethod
    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        """Take one partition's next messages. The caller must use up the iterator.

        `offsets` are the sketch's own. They show which partitions each topic has.
        """

    @abstractmethod
    def warnings(self) -> Iterator[str]:
        """The ways in which the sketch may differ from its table."""

    @abstractmethod
    def serialize(self) -> State: ...

    @abstractmethod
    def restore(self, saved: State) -> None: ...

    def memory(self) -> int:
        return 0

    def planned_memory(self, ids: int) -> int:
        """The most that this many ids would take, without their text."""
        return 0
