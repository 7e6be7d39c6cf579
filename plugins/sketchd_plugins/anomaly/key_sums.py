"""A window of keyed updates, in fixed memory."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sketchd import Keys, State, UpdateBatch
from sketchd.toolkit import CountSketch, Floats, Ints, NameSketch, derive
from sketchd_plugins.anomaly import spread
from sketchd_plugins.anomaly.readings import (
    COLUMN_KINDS,
    ROUNDING,
    Family,
    Reading,
    Readings,
    cell_ids,
    namer,
)

#: The most keys of one kind that are named in a window.
_NAMED = 128
_DELTA = 0.05


class _Heavy(NamedTuple):
    """A table's heavy lines, heaviest first, and the table without them."""

    lines: Ints
    amounts: Floats
    rest: Floats
    variance: float


class KeySums:
    """A CountSketch for each kind of key, with names and spreads: a `Part` of a linear sketch.

    Cells have no names of their own. They are found among the pairs of heavy rows and columns.

    Args:
        families: What the baseline will read.
        seed: Fixes the hashes.
        size: The width of the tables.
        key_bytes: The typical length of a key.
    """

    def __init__(self, families: list[Family], seed: int, size: int, key_bytes: int) -> None:
        self.families, self._seed, self._size, self._key_bytes = families, seed, size, key_bytes

    # Most windows stay exact, and are never asked for these.

    @cached_property
    def _counts(self) -> CountSketch:
        return CountSketch(derive(self._seed, "counts"), self._size)

    @cached_property
    def _names(self) -> NameSketch:
        return NameSketch(derive(self._seed, "names"), self._counts)

    @cached_property
    def _tables(self) -> dict[str, Floats]:
        return {name: np.zeros(shape) for name, shape in self._shapes().items()}

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        letters = NameSketch.shape(self._size * (self._key_bytes + 6))
        shapes: dict[str, tuple[int, ...]] = {"total": (1,)}
        for kind, measure in self.families:
            is_total = measure == "total"
            shapes[f"{kind} {measure}"] = (
                self._counts.shape if is_total else (spread.LEVELS, self._size)
            )
            if kind != "cell":
                shapes[f"{kind} names"] = letters
        return shapes

    def is_empty(self) -> bool:
        return not any(table.any() for table in self._tables.values())

    @property
    def total(self) -> float:
        return float(self._tables["total"][0])

    def add(self, batch: UpdateBatch) -> None:
        tables, values = self._tables, batch.values
        tables["total"] += values.sum()
        if len(self.families) > 1:
            cells = cell_ids(batch.rows, batch.cols, self._seed)
        for kind, measure in self.families:
            table = tables[f"{kind} {measure}"]
            keys = batch.cols if kind in COLUMN_KINDS else batch.rows
            if measure == "spread":
                spread.add(table, self._seed, keys.ids, cells, values)
            elif kind == "cell":
                lines, signs = self._counts.locate(Keys.of(cells))
                self._counts.add(table, lines, signs * values)
            else:
                keys, codes = keys.distinct
                lines, signs = self._counts.locate(keys)
                amounts = signs * np.bincount(codes, values)
                self._counts.add(table, lines, amounts)
                self._names.write(tables[f"{kind} names"], keys, lines, amounts)

    def read(self) -> Readings:
        named: dict[str, Keys] = {}
        readings, unnamed = [], 0
        for kind, measure in self.families:
            table = self._tables[f"{kind} {measure}"]
            if measure == "spread":
                readings.append(self._read_spreads(table, named[kind]))
                continue
            heavy = self._peel(table)
            if kind == "cell":
                rows, cols = self._name_cells(heavy, named["row"], named["col"])
                order = np.argsort(ids := cell_ids(rows, cols, self._seed))
                readings.append(self._read_totals(heavy, ids[order], (rows[order], cols[order])))
            else:
                named[kind], missed = self._name_lines(heavy, self._tables[f"{kind} names"])
                readings.append(self._read_totals(heavy, named[kind].ids, (named[kind],)))
                unnamed += missed
        advice = (
            f"some of the heaviest keys could not be named, and a new one may have been missed. "
            f"Raise size (now {self._size}), or key_bytes if keys exceed {self._key_bytes} bytes"
        )
        return Readings(self.total, readings, [advice] * bool(unnamed))

    def _peel(self, table: Floats) -> _Heavy:
        heavy, rest = self._counts.heavy(table, _NAMED // 2, _DELTA), table.copy()
        rounding = ROUNDING * np.abs(heavy.amounts).max(initial=0)
        is_real = np.abs(heavy.amounts) > max(heavy.error, rounding)
        lines, amounts = heavy.lines[is_real], heavy.amounts[is_real]
        self._counts.add(rest, lines, -amounts)
        # The bound holds for thousands of keys at once, which is about four standard deviations.
        noise = self._counts.error(rest, self._size, _DELTA) / 4
        return _Heavy(lines, amounts, rest, noise**2 + rounding**2)

    def _name_lines(self, heavy: _Heavy, letters: Floats) -> tuple[Keys, bool]:
        """The keys that can be read, and whether one that stands far out is not among them."""
        lines, amounts = heavy.lines[:_NAMED], heavy.amounts[:_NAMED]
        found = self._names.decipher(letters.copy(), lines, amounts, _NAMED)
        stands_out = np.abs(amounts) > max(
            10 * math.sqrt(heavy.variance), 4 * np.abs(heavy.amounts[_NAMED:]).max(initial=0)
        )
        is_missed = any(i not in found for i in np.flatnonzero(stands_out))
        keys = Keys.concatenate([Keys.of([]), *found.values()])
        return keys[np.argsort(keys.ids)], is_missed

    def _name_cells(self, heavy: _Heavy, rows: Keys, cols: Keys) -> tuple[Keys, Keys]:
        """The pairs on heavy lines. Few do so by chance, with a row and column heavy enough too."""
        i, j = np.indices((len(rows), len(cols))).reshape(2, -1)
        lines, _ = self._counts.locate(Keys.of(cell_ids(rows[i], cols[j], self._seed)))
        hits = np.flatnonzero(np.isin(lines, heavy.lines[:_NAMED]))
        rows, cols = rows[i[hits]], cols[j[hits]]
        size = np.abs(self._counts.read(self._tables["cell total"], lines[hits]))
        fits = np.ones(len(hits), np.bool_)
        for kind, keys in (("row", rows), ("col", cols)):
            totals = self._counts.read(self._tables[f"{kind} total"], self._counts.locate(keys)[0])
            fits &= 2 * np.abs(totals) >= size
        return rows[fits], cols[fits]

    def _read_totals(self, heavy: _Heavy, ids: Ints, parts: tuple[Keys, ...]) -> Reading:
        peeled = dict(zip(heavy.lines.tolist(), heavy.amounts.tolist(), strict=True))

        def read(wanted: Ints) -> tuple[Floats, Floats]:
            lines, signs = self._counts.locate(Keys.of(wanted))
            amounts = self._counts.read(heavy.rest, lines)
            amounts += [peeled.get(line, 0.0) for line in lines.tolist()]
            return signs * amounts + 0.0, np.full(len(wanted), heavy.variance)

        return Reading(ids, namer(*parts), read)

    def _read_spreads(self, table: Floats, keys: Keys) -> Reading:
        return Reading(keys.ids, namer(keys), lambda ids: spread.estimate(table, self._seed, ids))

    @property
    def nbytes(self) -> int:
        return 8 * sum(math.prod(shape) for shape in self._shapes().values())

    def __iadd__(self, other: Self) -> Self:
        for name, table in self._tables.items():
            table += other._tables[name]
        return self

    def __imul__(self, factor: float) -> Self:
        for table in self._tables.values():
            table *= factor
        return self

    def state(self) -> State:
        return dict(self._tables)

    def restore(self, state: State) -> None:
        for name, table in self._tables.items():
            table[...] = state[name]
