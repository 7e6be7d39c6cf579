"""What a window says of its keys. The baseline reads exact and sketched windows alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchd import Keys, Shape, SparseMatrix, State, UpdateBatch
from sketchd.toolkit import Floats, Ints, entry_keys

#: What is left of values that cancel, as a share of the largest.
ROUNDING = 1e-12
#: The kinds of cause whose keys are a matrix's columns.
COLUMN_KINDS = ("col", "field")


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
        ids: The keys that can be named, in ascending order: all, or the heavy ones of a sketch.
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
    if not matrix.nnz:
        return Readings(
            0.0, [_lookup(np.zeros(0, np.int64), np.zeros(0), namer())] * len(wanted), []
        )
    terms = UpdateBatch.concatenate(list(matrix.batches()))
    ids, first, codes = _unique(entry_keys(terms, seed).ids)
    rows, cols = terms.rows[first], terms.cols[first]
    values = np.bincount(codes, terms.values).astype(np.float64)
    values[np.abs(values) <= ROUNDING * np.abs(values).max()] = 0

    readings = {Family("cell", "total"): _lookup(ids, values, namer(rows, cols))}
    for kind in {family.kind for family in wanted} - {"cell"}:
        keys = cols if kind in COLUMN_KINDS else rows
        ids, first, codes = _unique(keys.ids)
        for measure, amounts in (("total", values), ("spread", values != 0)):
            sums = np.bincount(codes, amounts).astype(np.float64)
            readings[Family(kind, measure)] = _lookup(ids, sums, namer(keys[first]))
    return Readings(float(values.sum()), [readings[family] for family in wanted], [])


def _unique(ids: Ints) -> tuple[Ints, Ints, Ints]:
    return np.unique(ids, return_index=True, return_inverse=True)


def _lookup(ids: Ints, values: Floats, name: Callable[[int], list[str]]) -> Reading:
    rounding = (ROUNDING * np.abs(values).max(initial=0)) ** 2

    def read(wanted: Ints) -> tuple[Floats, Floats]:
        found, at = find(ids, wanted)
        answer = np.zeros(len(wanted))
        answer[found] = values[at]
        return answer, np.full(len(wanted), rounding)

    return Reading(ids, name, read)


def find(ascending: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """The positions of the ids that both have: in `wanted`, and in `ascending`."""
    at = ascending[:-1].searchsorted(wanted)
    found = (ascending[at] == wanted).nonzero()[0] if len(ascending) else at[:0]
    return found, at[found]
