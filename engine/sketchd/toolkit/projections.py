"""Random projections that are never stored: a key's row is computed from (seed, key).

Entries are left unscaled (±1 or standard normal), so that integer updates cancel exactly.
Multiply by `scale` when estimating, which makes the projection preserve norms on average.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.hashing import hash64, uniforms, word
from sketchd.native import Floats, Ints, fallback, kernel, leaf, prefetch
from sketchd.toolkit.tables import KeyedTable

U = np.uint64
# Dense rows are made in blocks of about this many entries, to bound scratch memory.
_BLOCK = 1 << 20
_FEW = 500


@dataclass(frozen=True)
class Projection(ABC):
    """A matrix S with a row for every possible key, and `size` columns."""

    seed: int
    size: int

    @property
    def scale(self) -> float:
        return float(self.size**-0.5)

    @abstractmethod
    def matrix(self, keys: Keys) -> Any:
        """The keys' rows of S, as a NumPy array or a SciPy CSR array."""

    def project_rows(self, batch: UpdateBatch, into: KeyedTable) -> None:
        """Add SᵀA, held by column key: `into[col] += value * S[row]`.

        For AS by row key, pass `batch.transposed()`.
        """
        rows, cols, entries = batch.sparse
        entries, step = entries.tocsr(), max(1, _BLOCK // self.size)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            into.add(cols, entries[block].T @ self.matrix(rows[block]))

    def project(self, keys: Keys, values: Floats, into: Floats) -> None:
        """Add Sᵀx to a vector, where x has these values at these keys."""
        distinct, codes = keys.distinct
        totals, step = np.bincount(codes, values), max(1, _BLOCK // self.size)
        for start in range(0, len(distinct), step):
            block = slice(start, start + step)
            into += totals[block] @ self.matrix(distinct[block])


@dataclass(frozen=True)
class DenseSigns(Projection):
    """Every entry is ±1: entry j is bit j % 64 of the key's word j // 64."""

    def matrix(self, keys: Keys) -> Floats:
        return _dense_signs(self.seed, keys.ids, self.size)


@dataclass(frozen=True)
class Gaussian(Projection):
    """Every entry is standard normal: the normal quantile of the key's uniform number j."""

    def matrix(self, keys: Keys) -> Floats:
        from scipy.special import ndtri

        entries = uniforms(self.seed, keys.ids, self.size)
        ndtri(entries, out=entries)
        return entries


@dataclass(frozen=True)
class SparseSigns(Projection):
    """OSNAP: one ±1 in each of `nonzeros` equal blocks of a row. With one, it is CountSketch.

    Each takes half a word: its lowest bit is the sign, and the rest picks the column.
    """

    nonzeros: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "nonzeros", min(self.nonzeros, self.size))

    @property
    def scale(self) -> float:
        return float(self.nonzeros**-0.5)

    def locate(self, keys: Keys) -> tuple[Any, Any]:
        """Columns (uint32) and signs (int8) of the nonzeros, each shaped (nonzeros, keys)."""
        return _locate(self.seed, keys.ids, self.size, self.nonzeros)

    def matrix(self, keys: Keys) -> Any:
        from scipy import sparse

        columns, signs = self.locate(keys)
        starts = np.arange(len(keys) + 1) * self.nonzeros
        entries = (signs.T.ravel().astype(np.float64), columns.T.ravel().astype(np.int64), starts)
        return sparse.csr_array(entries, shape=(len(keys), self.size))

    def project_rows(self, batch: UpdateBatch, into: KeyedTable) -> None:
        _require(into.width == self.size)
        _scatter_rows(*into.locate(batch.cols), *self.locate(batch.rows), batch.values)

    def project(self, keys: Keys, values: Floats, into: Floats) -> None:
        _require(into.shape == (self.size,) and len(values) == len(keys))
        _scatter(into, *self.locate(keys), values)


def project_both(left: Projection, right: Projection, batch: UpdateBatch, into: Floats) -> None:
    """Add the bilinear sketch SᵀAT to an array of shape (left.size, right.size)."""
    _require(into.shape == (left.size, right.size))
    if isinstance(left, SparseSigns) and isinstance(right, SparseSigns):
        rows, cols = batch.rows, batch.cols
        if left.nonzeros == right.nonzeros == 2 and into.flags.c_contiguous:
            _osnap_both(into, left.seed, right.seed, rows.ids, cols.ids, batch.values)
        else:
            _scatter_both(into, *left.locate(rows), *right.locate(cols), batch.values)
        return
    step = max(1, 16 * _BLOCK // max(left.size, right.size))
    for start in range(0, len(batch), step):
        rows, cols, entries = batch[start : start + step].sparse
        into += left.matrix(rows).T @ (entries.tocsr() @ right.matrix(cols))


def entry_keys(batch: UpdateBatch, seed: int) -> Keys:
    """A nameless key for each (row, col) pair, to treat the matrix as one long vector."""
    return Keys.of(_pair(seed, batch.rows.ids, batch.cols.ids))


def _require(shapes_agree: bool) -> None:
    # The kernels check no bounds.
    if not shapes_agree:
        raise ValueError("the target's shape does not match the projection's size")


@kernel
def _pair(seed: int, rows: Ints, cols: Ints) -> Ints:
    ids = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        ids[i] = word(word(seed, rows[i], 0), cols[i], 0)  # type: ignore[arg-type]
    return ids


@fallback(lambda call: len(call.ids) * call.size // 10)
@kernel
def _dense_signs(seed: int, ids: Ints, size: int) -> Floats:
    out = np.empty((len(ids), size))
    for i in range(len(ids)):
        for start in range(0, size, 64):
            bits, row = word(seed, ids[i], start // 64), out[i, start : start + 64]
            for j in range(len(row)):
                row[j] = 1.0 - 2.0 * np.int64((bits >> U(j)) & U(1))
    return out


@fallback(lambda call: len(call.ids) * call.nonzeros)
@kernel
def _locate(seed: int, ids: Ints, size: int, nonzeros: int) -> tuple[Any, Any]:
    columns = np.empty((nonzeros, len(ids)), np.uint32)
    signs = np.empty((nonzeros, len(ids)), np.int8)
    for j in range(nonzeros):
        start, end = j * size // nonzeros, (j + 1) * size // nonzeros
        for i in range(len(ids)):
            columns[j, i], signs[j, i] = _nonzero(word(seed, ids[i], j // 2), j % 2, start, end)
    return columns, signs


@leaf
def _nonzero(bits: np.uint64, half: int, start: int, end: int) -> tuple[np.uint64, int]:
    """A column within a block, and a sign, from one half of a word."""
    bits = bits >> U(32 * half) & U(0xFFFFFFFF)
    return U(start) + ((bits >> U(1)) * U(end - start) >> U(31)), -1 if bits & U(1) else 1


@fallback(lambda call: 3 * len(call.values))
@kernel
def _osnap_both(
    out: Floats, row_seed: int, col_seed: int, rows: Ints, cols: Ints, values: Floats
) -> None:
    """Two nonzeros a side. Vector instructions prepare a few updates, which stay in the cache."""
    (height, width), flat = out.shape, out.ravel()
    cells, amounts = np.empty((4, _FEW), np.uint64), np.empty((4, _FEW))
    for at in range(0, len(values), _FEW):
        few_rows, few_cols, few = rows[at:], cols[at:], values[at : at + _FEW]
        for i in range(len(few)):
            left, right = hash64(row_seed, few_rows[i]), hash64(col_seed, few_cols[i])
            for a in range(2):
                row, row_sign = _nonzero(left, a, a * height // 2, (a + 1) * height // 2)
                for b in range(2):
                    col, col_sign = _nonzero(right, b, b * width // 2, (b + 1) * width // 2)
                    cells[2 * a + b, i] = row * U(width) + col
                    amounts[2 * a + b, i] = few[i] if row_sign == col_sign else -few[i]
        for i in range(len(few)):
            for j in range(4):
                flat[cells[j, i]] += amounts[j, i]


@fallback(lambda call: call.columns.size // 5)
@kernel
def _scatter(out: Floats, columns: Any, signs: Any, values: Floats) -> None:
    for j in range(len(columns)):
        for i in range(len(values)):
            out[columns[j, i]] += signs[j, i] * values[i]


@fallback(lambda call: call.columns.size // 5)
@kernel
def _scatter_rows(out: Floats, slots: Ints, columns: Any, signs: Any, values: Floats) -> None:
    for i in range(len(values)):
        later = min(i + 16, len(values) - 1)  # A table of many keys does not fit in the cache.
        for j in range(len(columns)):
            prefetch(out, slots[later] * out.shape[1] + np.int64(columns[j, later]))
            out[U(slots[i]), columns[j, i]] += signs[j, i] * values[i]


@fallback(lambda call: call.rows.size * len(call.cols) // 5)
@kernel
def _scatter_both(
    out: Floats, rows: Any, row_signs: Any, cols: Any, col_signs: Any, values: Floats
) -> None:
    for a in range(len(rows)):
        for b in range(len(cols)):
            for i in range(len(values)):
                out[rows[a, i], cols[b, i]] += row_signs[a, i] * col_signs[b, i] * values[i]
