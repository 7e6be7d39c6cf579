"""What `latest` and `counter` share: a table of each id's last record."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sketchd.api.keys import Keys
from sketchd.api.sketch import State
from sketchd.decode.columns import Columns
from sketchd.decode.differences.change_reader import NAMELESS_TOMBSTONES
from sketchd.decode.differences.changes import Changes, Versions
from sketchd.decode.differences.differencer import Differencer
from sketchd.decode.differences.ids import combine
from sketchd.decode.differences.table import RowTable
from sketchd.decode.mapping.mapper import Mapper
from sketchd.errors import InputError
from sketchd.log import Partition
from sketchd.native import Ints

_MAX_SOURCES = 2**16


class KeyedDifferencer(Differencer):
    """Each topic, and each database table in it, has ids of its own.

    Args:
        mapper: Maps the stream's records for this sketch.
        width: The number of fields that are kept for an id.
    """

    def __init__(self, mapper: Mapper, width: int) -> None:
        self.mapper, self.table = mapper, RowTable(width)
        #: A number for each partition and database table that has given rows.
        self._sources: dict[tuple[Partition, str], int] = {}
        self._key_is_not_id, self._unused_tombstones = False, 0

    def memory(self) -> int:
        return self.table.nbytes

    def planned_memory(self, ids: int) -> int:
        return self.table.planned_bytes(ids)

    def warnings(self) -> Iterator[str]:
        if self._unused_tombstones:
            yield f"{self._unused_tombstones:,} records {NAMELESS_TOMBSTONES}"

    def serialize(self) -> State:
        return {
            "table": self.table.serialize(),
            "sources": [[*partition, table] for partition, table in self._sources],
            "key_is_not_id": self._key_is_not_id,
            "unused_tombstones": self._unused_tombstones,
        }

    def restore(self, saved: State) -> None:
        self.table.restore(saved["table"])
        self._sources = {
            (Partition(t, n), name): i for i, (t, n, name) in enumerate(saved["sources"])
        }
        self._key_is_not_id = saved["key_is_not_id"]
        self._unused_tombstones = saved["unused_tombstones"]

    def _usable(self, changes: Changes) -> Versions:
        """Leave out tombstones where message keys are not ids: they would remove another id."""
        versions = changes.versions
        assert versions is not None
        self._key_is_not_id |= changes.key_is_not_id
        if not self._key_is_not_id:
            return versions
        is_tombstone = changes.is_tombstone[versions.columns.owners]
        if not self.mapper.stream.cdc:
            self._unused_tombstones += int(is_tombstone.sum())
        return versions.pick(~is_tombstone)

    def _upsert(
        self, partition: Partition, table: str, versions: Versions, stamps: Ints
    ) -> Columns:
        source = self._sources.setdefault((partition, table), len(self._sources))
        if source >= _MAX_SOURCES:
            raise InputError(f"its input has over {_MAX_SOURCES:,} partitions and tables; split it")
        # A file run names the topic after its stream, so a lone topic's name must not matter.
        topic = partition.topic if len(self.mapper.stream.topics) > 1 else ""
        scope = np.full(len(stamps), Keys.of([f"{topic}/{table}"]).ids[0])
        versions = versions._replace(ids=combine(np.ascontiguousarray(versions.ids), scope))
        is_counter, sources = bool(self.mapper.stream.counter), np.full(len(stamps), source)
        return self.table.upsert(versions, stamps, sources, is_counter=is_counter)


def pick_slots(columns: Columns, slots: Sequence[int]) -> Columns:
    return replace(columns, kinds=columns.kinds[list(slots)], cells=columns.cells[list(slots)])
