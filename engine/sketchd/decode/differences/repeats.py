"""Recognises the change events that a connector sends again after a crash."""

from dataclasses import dataclass, field

from sketchd.api.sketch import State
from sketchd.decode.formats.debezium import ChangeEvent
from sketchd.log import Partition


@dataclass
class _Mark:
    """The highest position that a partition has had, and the latest commit time."""

    position: tuple[int, int] = (0, 0)
    time: int = 0
    #: The events at that position. COPY puts many rows on one.
    digests: set[int] = field(default_factory=set)


class RepeatFilter:
    """A connector restarts from an earlier position, so its repeats lie at or below the mark."""

    def __init__(self) -> None:
        self._marks: dict[Partition, _Mark] = {}
        #: How often new changes came from a lower position, as after restoring a backup.
        self.rewinds = 0

    def is_repeat(self, partition: Partition, event: ChangeEvent) -> bool:
        if event.position is None or event.snapshot == "incremental":
            return False
        mark = self._marks.setdefault(partition, _Mark())
        if event.snapshot:  # Streaming starts afresh after a snapshot.
            mark.position, mark.digests = (0, 0), set()
            return False
        if event.position == mark.position and event.digest in mark.digests:
            return True
        if event.position < mark.position:
            if event.time <= mark.time:
                return True
            # The first transaction after a snapshot has no earlier commit in its position.
            self.rewinds += event.position[0] > 0
        if event.position != mark.position:
            mark.position, mark.digests = event.position, set()
        mark.time = max(mark.time, event.time)
        mark.digests.add(event.digest)
        return False

    def serialize(self) -> State:
        marks = [[*p, *m.position, m.time, sorted(m.digests)] for p, m in self._marks.items()]
        return {"marks": marks, "rewinds": self.rewinds}

    def restore(self, saved: State) -> None:
        self._marks = {
            Partition(topic, number): _Mark((commit, change), time, set(digests))
            for topic, number, commit, change, time, digests in saved["marks"]
        }
        self.rewinds = saved["rewinds"]
