"""The unit in which decoded data moves from the log to the sketches."""

from dataclasses import dataclass, field

from sketchd.config import View
from sketchd.decode.updates import Updates
from sketchd.log import LastReads, Offsets, Partition


@dataclass(frozen=True, eq=False)
class DecodedRange:
    """What one partition holds from offset `start` up to `end`, decoded for each view."""

    partition: Partition
    start: Offsets
    end: Offsets
    updates: dict[View, Updates]
    last_read: LastReads = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.updates.values()))
