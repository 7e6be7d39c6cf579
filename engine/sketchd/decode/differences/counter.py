"""`counter`: from running totals to their increases."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.api.sketch import State
from sketchd.decode.columns import FLOAT, INT, TEXT, Columns
from sketchd.decode.differences.differencer import Difference
from sketchd.decode.differences.keyed import KeyedDifferencer, pick_slots
from sketchd.decode.mapping import conversions
from sketchd.decode.mapping.mapper import Mapper, Positions
from sketchd.decode.times import TimeReader
from sketchd.decode.updates import Updates
from sketchd.log import Offsets
from sketchd.native import Floats, Ints, Mask

#: A float holds every integer of up to this many digits.
_EXACT_DIGITS = 15
#: Restarts are rare, so drops draw a warning once they are this many, and this share of readings.
_MANY_DROPS, _DROP_SHARE = 10, 0.2


class CounterDifferencer(KeyedDifferencer):
    """An id's first reading adds nothing. A drop is a restart from zero, so it adds its total.

    Totals are kept as floats or, in INT cells, as unsigned 64-bit integers.
    """

    def __init__(self, mapper: Mapper) -> None:
        self._slots = [mapper.fields.index(field) for field in mapper.stream.number_fields]
        super().__init__(mapper, len(self._slots))
        #: The readings that followed another, and those of them that were lower.
        self._counts = {"compared": 0, "drops": 0}

    def apply(self, decoded: Updates, offsets: Offsets) -> Iterator[Difference]:
        changes = decoded.changes
        assert changes is not None
        versions = self._usable(changes)
        records, totals = versions.columns, _totals(pick_slots(versions.columns, self._slots))
        stamps = self._stamps(records, changes.timestamps)
        changed = self._upsert(changes.partition, "", versions._replace(columns=totals), stamps)

        assert changed.signs is not None
        old = changed[(changed.signs < 0) & versions.is_kept[changed.owners]]
        readings, new = records[old.owners], totals[old.owners]
        readings.kinds[self._slots] = FLOAT
        increases, is_drop = _increases(old, new)
        readings.cells[self._slots] = increases.view(np.int64)
        self._counts["compared"] += len(old)
        self._counts["drops"] += int(is_drop.any(axis=0).sum())
        positions = Positions(
            changes.partition, changes.offsets, changes.timestamps, readings.owners
        )
        yield Difference(self.mapper.apply(readings, positions)[0])

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        if count := self.table.out_of_order + self.table.tied:
            yield (
                f"{count:,} readings came out of order across partitions, so increases and "
                "restarts may be miscounted; have the producer key its messages by the id"
            )
        if self.table.stalled:
            yield (
                f"{self.table.stalled:,} readings were passed over as older than their id's last "
                "one, though their totals were higher, so increases may be missing; check the "
                "producers' clocks"
            )
        drops, compared = self._counts["drops"], self._counts["compared"]
        if drops >= max(_MANY_DROPS, _DROP_SHARE * compared):
            yield (
                f"{drops:,} of {compared:,} readings were lower than the one before, and each "
                "counts as a restart. If several series share an id, add the field that tells them "
                "apart to `counter`; for a gauge, use `latest`"
            )

    def serialize(self) -> State:
        return {**super().serialize(), "counts": self._counts}

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._counts = dict(saved["counts"])

    def _stamps(self, records: Columns, timestamps: Ints) -> Ints:
        """A reading that is sent again must not pass for a restart, so `time` orders them."""
        stream, stamps = self.mapper.stream, timestamps[records.owners]
        if not stream.time:
            return stamps
        return TimeReader(stream).read(records, self.mapper.fields.index(stream.time))[0]


def _totals(columns: Columns) -> Columns:
    """The same numbers with no text, and with every digit of an integer below 2⁶⁴."""
    kinds, cells = columns.kinds.copy(), columns.cells.copy()
    for slot in np.flatnonzero((kinds != INT).any(axis=1)).tolist():
        values, is_other = conversions.numbers(columns, slot)[0], kinds[slot] != INT
        is_long = (kinds[slot] == TEXT) & (cells[slot] & SPAN_MASK > _EXACT_DIGITS)
        kinds[slot, is_other], cells[slot, is_other] = FLOAT, values[is_other].view(np.int64)
        for record in np.flatnonzero(is_long & (values <= 2.0**64)).tolist():
            exact = Decimal(columns.value(slot, record))
            if exact == exact.to_integral_value() and exact < 2**64:
                kinds[slot, record], cells[slot, record] = INT, np.uint64(int(exact)).view(np.int64)
    return replace(columns, kinds=kinds, cells=cells)


def _increases(old: Columns, new: Columns) -> tuple[Floats, Mask]:
    """Also says which totals dropped."""

    def as_floats(totals: Columns) -> Floats:
        return np.where(totals.kinds == INT, totals.cells.view(np.uint64), totals.cells.view(float))

    before, after = old.cells.view(np.uint64), new.cells.view(np.uint64)
    exact = np.where(after >= before, after - before, after)
    low, high = as_floats(old), as_floats(new)
    rounded = np.where(high >= low, high - low, high)
    is_exact = (old.kinds == INT) & (new.kinds == INT)
    return np.where(is_exact, exact, rounded), np.where(is_exact, after < before, high < low)
