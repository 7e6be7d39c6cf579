"""A linear sketch of the scatter matrix, with a row for each column of the data."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from sketchd import InputError, Keys, State, UpdateBatch
from sketchd.toolkit import Floats, Gram, Ints, KeyedTable, KeyIndex, SparseSigns, fallback, kernel
from sketchd_plugins.pca import shifts

#: Rows of the sketch that are worked on at a time, which bounds scratch memory.
BLOCK = 128
#: A row of the table is the column's row of Y, and then these.
SUM, SQUARES, SHIFT = -3, -2, -1
EPSILON = float(np.finfo(np.float64).eps)


class ScatterSketch:
    """Y = Σ w bbᵀΩ over the rows, where b is a row less the shift, and Ω is `signs`.

    The sums Σ w b and Σ w b² stand beside Y. With them, Y can be moved to any other shift.
    """

    _next_prune: int

    def __init__(self, signs: SparseSigns) -> None:
        self.signs = signs
        self.weight = 0.0
        #: The squares that were added and taken out again. Their rounding stays behind.
        self.cancelled = 0.0
        self._load(Keys.of([]), np.zeros((0, signs.size + 3)))

    @property
    def table(self) -> Floats:
        return self._table[: len(self.index)]

    @property
    def is_empty(self) -> bool:
        return not (self.weight or len(self.index))

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.index.nbytes

    def planned_bytes(self, columns: int) -> int:
        return KeyedTable(self.signs.size + 3).planned_bytes(columns)

    def add(self, batch: UpdateBatch) -> None:
        _, marks = batch.lines
        slots, rows = self._shifted_rows(batch)
        # Retractions count as rows here: a worker may see as many of them as of insertions.
        sums, squares = _column_sums(rows, np.ones(len(marks)), marks)
        shift, sign = self.table[slots, SHIFT], -1 if self.weight < 0 else 1
        both = sums + sign * self.table[slots, SUM], squares + np.abs(self.table[slots, SQUARES])
        weight = abs(self.weight) + float(marks @ marks)
        if shifts.is_stale(weight, shift, *both):
            self._move(slots, shifts.choose(weight, shift, *both))
            slots, rows = self._shifted_rows(batch)
            sums, squares = _column_sums(rows, np.ones(len(marks)), marks)

        signs = np.sign(marks)
        if (signs < 0).any():
            unsigned, (sums, squares) = squares, _column_sums(rows, signs, marks)
            self.cancelled += float(np.sum(unsigned - squares))
        places, flips = (a.T.copy() for a in self.signs.locate(self.index.keys[slots]))
        starts, codes = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        _add_rows(self._table, slots, places, flips, starts, codes, rows.data, signs)
        self._table[slots, SUM] += sums
        self._table[slots, SQUARES] += squares
        self.weight += float(signs @ marks**2)

    def _shifted_rows(self, batch: UpdateBatch) -> tuple[Ints, Any]:
        """Rows less the shift as a CSR array, and the table's row for each of its columns."""
        from scipy import sparse

        (bounds, marks), (cols, codes) = batch.lines, batch.cols.distinct
        slots = self._slots(cols)
        slots = np.append(slots, np.setdiff1d(self._shifted, slots, assume_unique=True))
        rows = sparse.csr_array((batch.values, codes, bounds), (len(marks), len(slots)), copy=True)
        rows.sum_duplicates()
        if len(self._shifted):
            rows -= sparse.csr_array(marks[:, None]) @ sparse.csr_array([self.table[slots, SHIFT]])
        return slots, rows

    def add_exact(self, gram: Gram) -> None:
        """Add the rows that have these exact sums."""
        names, integers, power = gram.integers()
        if not (names or integers[0, 0]):
            return
        keys, other = Keys.of(names), ScatterSketch(self.signs)
        shift = np.zeros(len(keys))
        if integers[0, 0]:
            mean = np.asarray(integers[0, 1:] / integers[0, 0], np.float64)
            moved = shifts.about(mean, integers, power)
            shift = shifts.choose(moved[0, 0], mean, moved[0, 1:], moved.diagonal()[1:])
        moved = shifts.about(shift, integers, power)
        product = moved[1:, 1:] @ self.signs.matrix(keys)
        other._load(keys, np.c_[product, moved[0, 1:], moved.diagonal()[1:], shift])
        other.weight = float(moved[0, 0])
        self += other

    def __iadd__(self, other: Self) -> Self:
        slots = self._slots(other.index.keys)
        theirs = np.zeros_like(self.table)
        theirs[slots] = other.table
        # The shift of the side with more rows suits the sum.
        if (abs(other.weight), len(other._shifted)) > (abs(self.weight), len(self._shifted)):
            self._move(np.arange(len(theirs)), theirs[:, SHIFT])
        lost = move(theirs, self.index.keys, other.weight, self.signs, self.table[:, SHIFT])
        squares = np.abs(self.table[:, SQUARES]) + np.abs(theirs[:, SQUARES])
        self.table[:, :SHIFT] += theirs[:, :SHIFT]
        self.weight += other.weight
        lost += float(np.sum(squares - np.abs(self.table[:, SQUARES])))
        self.cancelled += other.cancelled + lost
        return self

    def reweigh(self, factor: float) -> None:
        """Multiply every row's weight."""
        self.table[:, :SHIFT] *= factor
        self.weight *= factor
        self.cancelled *= abs(factor)

    def prune(self, counts: KeyedTable) -> None:
        """Each time the columns have doubled, drop the rounding that deleted ones have left."""
        if len(self.index) >= self._next_prune:
            table, keys = self.table, self.index.keys
            peaks = np.maximum(table[:, :SHIFT].max(axis=1), -table[:, :SHIFT].min(axis=1))
            live = (counts.get(keys)[:, 0] != 0) | (table[:, SHIFT] != 0)
            live |= peaks > 1e-13 * peaks.max()
            if not live.all():
                self._load(keys[live], table[live])
            self._next_prune = max(1024, 2 * len(self.index))

    def state(self) -> State:
        """With the shift that the data calls for, so that arrival order leaves no trace."""
        order = np.argsort(self.index.keys.ids)
        keys, table = self.index.keys[order], self.table[order]
        shift = shifts.choose(self.weight, table[:, SHIFT], table[:, SUM], table[:, SQUARES])
        cancelled = self.cancelled + move(table, keys, self.weight, self.signs, shift)
        live = table[:, : None if self.weight else SHIFT].any(axis=1)
        keys, table = Keys.concatenate([keys[live]]), table if live.all() else table[live]
        shows = EPSILON * cancelled > 1e-10 * np.abs(table[:, SQUARES]).sum()
        return {
            "ids": keys.ids,
            "spans": keys.spans,
            "text": keys.text,
            "table": table,
            "weight": self.weight,
            "cancelled": cancelled if shows and (self.weight or len(keys)) else 0.0,
        }

    def restore(self, state: State) -> None:
        keys = Keys(*(np.array(state[name]) for name in ("ids", "spans", "text")))
        if state["table"].shape != (shape := (len(keys), self.signs.size + 3)):
            raise InputError(f"the saved sketch has shape {state['table'].shape}, not {shape}")
        self._load(keys, np.array(state["table"]))
        self.weight, self.cancelled = state["weight"], state["cancelled"]

    def _load(self, keys: Keys, table: Floats) -> None:
        self.index, self._table = KeyIndex(keys), table
        self._shifted = np.flatnonzero(table[:, SHIFT])
        self._next_prune = 1024

    def _slots(self, keys: Keys) -> Ints:
        slots = self.index.add(keys)
        if len(self.index) > len(self._table):
            shape = len(self.index) * 33 // 32, self._table.shape[1]
            try:
                self._table.resize(shape)  # In place, so that the table is never held twice.
            except ValueError:  # Something else refers to it.
                self._table = np.pad(self._table, ((0, shape[0] - len(self._table)), (0, 0)))
        return slots

    def _move(self, slots: Ints, shift: Floats) -> None:
        target = self.table[:, SHIFT].copy()
        target[slots] = shift
        self.cancelled += move(self.table, self.index.keys, self.weight, self.signs, target)
        self._shifted = np.flatnonzero(target)


def move(table: Floats, keys: Keys, weight: float, signs: SparseSigns, shift: Floats) -> float:
    """Restate a table about another shift, in place. Returns the squares that cancel in that."""
    step, sums = shift - table[:, SHIFT], table[:, SUM].copy()
    if not step.any():
        return 0.0
    omega, moved = signs.matrix(keys), sums - weight * step
    directions, amounts = np.array([step @ omega, sums @ omega]), np.c_[moved, step]
    for start in range(0, len(table), BLOCK):
        table[start : start + BLOCK, :SUM] -= amounts[start : start + BLOCK] @ directions
    before = np.abs(table[:, SQUARES])
    table[:, SQUARES] -= step * (sums + moved)
    table[:, SUM], table[:, SHIFT] = moved, shift
    return float((before - np.abs(table[:, SQUARES])).clip(min=0).sum())


def _column_sums(rows: Any, signs: Floats, marks: Floats) -> tuple[Floats, Floats]:
    """Σ w b and Σ w b². The rows have been multiplied by their marks."""
    return (signs * marks) @ rows, signs @ rows.power(2)


@fallback(lambda call: len(call.values) * call.table.shape[1] // 20)
@kernel
def _add_rows(
    table: Floats,
    slots: Ints,
    places: Any,
    flips: Any,
    starts: Ints,
    codes: Ints,
    values: Floats,
    signs: Floats,
) -> None:
    """Y += sign × b(bᵀΩ) for each row b. Ω is ±1 (`flips`) at each column's `places`."""
    projected = np.empty(table.shape[1] - 3)
    for row in range(len(signs)):
        projected[:] = 0
        for at in range(starts[row], starts[row + 1]):
            for j in range(places.shape[1]):
                projected[places[codes[at], j]] += flips[codes[at], j] * values[at]
        for at in range(starts[row], starts[row + 1]):
            target, amount = table[slots[codes[at]]], signs[row] * values[at]
            for j in range(len(projected)):
                target[j] += amount * projected[j]
