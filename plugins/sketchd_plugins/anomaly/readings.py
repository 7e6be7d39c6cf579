"""What a window says of its keys. The baseline reads exact and sketched windows alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchd import Keys, Shape, SparseMatrix, State, UpdateBatch
from sketchd.toolkit import Floats, Ints, entry_keys

#: What is left of values that cancel, as a share of the largest.
ROUNDING = 1e-12


class Family(NamedTuple):
    """One number for each key of a kind: the `total` of its cells, or their count, the `spread`."""

    kind: str
    measure: str


def families(shape: Shape) -> list[Family]:
    """A whole row is seen once, so only its columns can have a history."""
    if shape is not Shape.ENTRIES:
        kind = {Shape.VECTOR: "key", Shape.ROWS: "field", Shape.COLUMNS: "row"}[shape]
        return [Family(kind, "total")]
    lines = [Family(kind, measure) for kind in ("row", "col") for measure in ("total", "spread")]
    return [*lines, Family("cell", "total")]


class Reading(NamedTuple):
    """One family in one window.

    Args:
        ids: The keys that can be named: all of them, or the heavy ones of a sketch.
        name: Gives the name of the key at a position in `ids`. A cell's name has two parts.
        read: Gives the values of any keys, and the variance of the error in each.
    """

    ids: Ints
    name: Callable[[int], list[str]]
    read: Callable[[Ints], tuple[Floats, Floats]]


class Readings(NamedTuple):
    """A window's total, a `Reading` for each family, and warnings about what they lack."""

    total: float
    families: list[Reading]
    warnings: list[str]


def namer(*parts: Keys) -> Callable[[int], list[str]]:
    return lambda i: [keys[i : i + 1].names()[0] for keys in parts]


def cell_ids(rows: Keys, cols: Keys, seed: int) -> Ints:
    return entry_keys(UpdateBatch(rows, cols, np.zeros(0)), seed).ids


def cause(family: Family, name: list[str]) -> State:
    """The fields that say who a cause is."""
    parts = dict(zip(("row", "col"), name, strict=True)) if family.kind == "cell" else {}
    return {"kind": family.kind, "key": "|".join(name), **parts, "measure": family.measure}


def read_exactly(matrix: SparseMatrix, wanted: list[Family], seed: int) -> Readings:
    entries = matrix.csr()
    entries.data[np.abs(entries.data) <= ROUNDING * np.abs(entries.data).max(initial=0)] = 0
    values, row_keys, col_keys = entries.data, matrix.row_keys, matrix.col_keys
    rows, cols = np.repeat(np.arange(len(row_keys)), np.diff(entries.indptr)), entries.indices

    def read_family(kind: str, measure: str) -> Reading:
        if kind == "cell":
            ids = cell_ids(row_keys[rows], col_keys[cols], seed)
            order = np.argsort(ids)
            name = namer(row_keys[rows[order]], col_keys[cols[order]])
            return _lookup(ids[order], values[order], name)
        keys, lines = (col_keys, cols) if kind in ("col", "field") else (row_keys, rows)
        sums = np.bincount(lines, values if measure == "total" else values != 0, len(keys))
        return _lookup(keys.ids, sums, namer(keys))

    return Readings(float(values.sum()), [read_family(*family) for family in wanted], [])


def _lookup(ids: Ints, values: Floats, name: Callable[[int], list[str]]) -> Reading:
    """`ids` are in ascending order."""
    rounding = (ROUNDING * np.abs(values).max(initial=0)) ** 2
    padded_ids, padded_values = np.append(ids, 0), np.append(values, 0.0)

    def read(wanted: Ints) -> tuple[Floats, Floats]:
        at = np.searchsorted(ids, wanted)
        return padded_values[at] * (padded_ids[at] == wanted), np.full(len(wanted), rounding)

    return Reading(ids, name, read)
