"""`latest`: a record replaces the last one with its id."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketchd.decode.columns import INT, Columns
from sketchd.decode.differences.changes import Changes, Versions
from sketchd.decode.differences.differencer import Difference
from sketchd.decode.differences.keyed import KeyedDifferencer, pick_slots
from sketchd.decode.formats.debezium import FULL_IDENTITY
from sketchd.decode.mapping.mapper import Mapper, Positions
from sketchd.decode.updates import Updates
from sketchd.log import Offsets, Partition
from sketchd.native import Ints


class LatestDifferencer(KeyedDifferencer):
    """Keeps each id's fields, so that it can map them again with the sign -1.

    A row is taken back at the time that it was added with, so from the window that it was in.
    """

    def __init__(self, mapper: Mapper) -> None:
        stream = mapper.stream
        mapped = {*stream.key_fields, *stream.number_fields, *stream.where, stream.time}
        self._slots = [i for i, f in enumerate(mapper.fields) if f in {*mapped, *mapper.group_by}]
        self._keeps_timestamp = mapper.timed and not stream.time
        super().__init__(mapper, len(self._slots) + self._keeps_timestamp)

    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        changes = decoded.changes
        assert changes is not None
        versions = self._usable(changes)
        return self._replace(changes, "", versions, changes.timestamps[versions.columns.owners])

    def scan(self) -> Iterator[Updates]:
        """What the sketch holds, from the kept rows. Further passes read this, and not the log."""
        return map(self._map, self.table.scan())

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if self.table.tied:
            yield (
                f"{self.table.tied:,} records came on another partition than their id's last one, "
                "with the same timestamp, so the wrong one may have won; key the messages by the id"
            )
        if self.table.unknown_values:
            yield (
                f"{self.table.unknown_values:,} large values were not sent, and no earlier row had "
                f"them, so those rows are left out. {FULL_IDENTITY}"
            )

    def _replace(
        self, changes: Changes, table: str, versions: Versions, stamps: Ints
    ) -> Iterator[Difference]:
        kept = pick_slots(versions.columns, self._slots)
        if self._keeps_timestamp:
            times = changes.timestamps[kept.owners][None]
            kept = kept.beside(
                replace(kept, kinds=np.full(times.shape, INT, np.uint8), cells=times)
            )
        changed = self._upsert(changes.partition, table, versions._replace(columns=kept), stamps)
        assert changed.signs is not None
        yield Difference(self._map(changed[changed.signs > 0]))
        yield Difference(self._map(changed[changed.signs < 0]), is_retraction=True)

    def _map(self, rows: Columns) -> Updates:
        columns = replace(
            Columns.missing(len(self.mapper.fields), rows.owners), text=rows.text, signs=rows.signs
        )
        columns.kinds[self._slots] = rows.kinds[: len(self._slots)]
        columns.cells[self._slots] = rows.cells[: len(self._slots)]
        each = np.arange(len(rows))
        times = rows.cells[-1] if self._keeps_timestamp else each
        # Rows are named by their id, so the place in the log is not used.
        return self.mapper.apply(columns, Positions(Partition("", 0), each, times, each))[0]
