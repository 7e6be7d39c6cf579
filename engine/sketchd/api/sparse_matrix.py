"""The net entries of one input with their keys, in about ten bytes each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.api.batch import UpdateBatch
from sketchd.api.entry_sums import sum_decimals, sum_floats
from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK, gather_text
from sketchd.api.keys import Keys
from sketchd.api.sketch import State
from sketchd.native import Bytes, Floats, Ints, Mask

#: Updates are taken and given in pieces of this many, to bound scratch memory.
PIECE = 1 << 18


class PackedKeys(NamedTuple):
    """Keys in the order of their ids. `lengths` is −1 for an integer, and empty if all are."""

    ids: NDArray[Any]
    lengths: NDArray[Any]
    text: Bytes

    @classmethod
    def of(cls, keys: Keys) -> PackedKeys:
        is_text = keys.spans != INTEGER
        lengths = np.where(is_text, keys.spans & SPAN_MASK, -1) if is_text.any() else keys.ids[:0]
        return cls(_narrow(keys.ids), _narrow(lengths), gather_text(keys.text, keys.spans, 0)[0])

    def unpacked(self) -> Keys:
        spans = np.full(len(self.ids), INTEGER)
        if len(self.lengths):
            lengths = self.lengths.astype(np.int64).clip(min=0)
            starts = np.cumsum(lengths) - lengths
            spans = np.where(self.lengths < 0, INTEGER, starts << SPAN_BITS | lengths)
        return Keys(self.ids.astype(np.int64), spans, self.text)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """All that an input's updates add up to. It never changes, so copies of a sketch share it.

    `csr` has a row for each of `row_keys` and a column for each of `col_keys`, none of them empty.
    The exact sums of the updates differ from it by at most `rounding` in the Frobenius norm, plus
    half a unit in the last place of each entry.

    >>> matrix = SparseMatrix.empty().plus(UpdateBatch.of("aab", [7, 7, 8], [2, -2, 5]))
    >>> matrix.row_keys.names(), matrix.col_keys.names(), matrix.csr().toarray().tolist()
    (['b'], ['8'], [[5.0]])
    """

    _rows: PackedKeys
    _cols: PackedKeys
    # Compressed rows, in which a cell may have several terms.
    _counts: NDArray[Any]
    _places: NDArray[Any]
    _terms: Floats
    rounding: float = 0.0

    @classmethod
    @cache
    def empty(cls) -> SparseMatrix:
        keys = PackedKeys.of(Keys.of([]))
        return cls(keys, keys, keys.ids, keys.ids, np.zeros(0))

    @property
    def row_keys(self) -> Keys:
        return self._rows.unpacked()

    @property
    def col_keys(self) -> Keys:
        return self._cols.unpacked()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._rows.ids), len(self._cols.ids)

    @property
    def nnz(self) -> int:
        """The numbers held. An entry whose sum does not fit in one float takes two."""
        return len(self._terms)

    @property
    def nbytes(self) -> int:
        arrays = *self._rows, *self._cols, self._counts, self._places, self._terms
        return sum(array.nbytes for array in arrays)

    def csr(self) -> Any:
        """A new SciPy CSR array."""
        return self.coo().tocsr()

    def coo(self) -> Any:
        """A new SciPy COO array, in which the terms of an entry are not yet summed."""
        from scipy import sparse

        cells = self._lines(), self._places.astype(np.int64)
        return sparse.coo_array((self._terms.copy(), cells), shape=self.shape)

    def norm(self) -> float:
        """The Frobenius norm, also where squares of the entries would overflow."""
        values = self.csr().data
        unit = 2.0 ** np.frexp(np.abs(values).max(initial=0))[1]
        return float(unit * np.sqrt(np.sum((values / unit) ** 2)))

    def batches(self, input: int = 0) -> Iterator[UpdateBatch]:
        """Updates that add up to this matrix."""
        rows, cols, lines = self.row_keys, self.col_keys, self._lines()
        for start in range(0, self.nnz, PIECE):
            piece = slice(start, start + PIECE)
            keys = rows[lines[piece]], cols[self._places[piece]]
            yield UpdateBatch(*keys, self._terms[piece], input=input)

    def plus(self, batch: UpdateBatch, *, decimals: bool = False) -> SparseMatrix:
        """The sum. With `decimals`, values are not added where that could change their digits."""
        rows, old_rows, new_rows = _union(self.row_keys, batch.rows)
        cols, old_cols, new_cols = _union(self.col_keys, batch.cols)
        held = np.repeat(old_rows << 32, self._counts) | old_cols[self._places]
        added = new_rows << 32 | new_cols
        order = np.argsort(added)
        cells = np.append(held, added[order])
        values = np.append(self._terms, batch.values[order])
        order = np.argsort(cells, kind="stable")  # It merges two sorted runs in linear time.
        add_up = sum_decimals if decimals else sum_floats
        cells, terms, lost = add_up(cells[order], values[order])

        counts, places = np.bincount(cells >> 32, minlength=len(rows)), cells & 0xFFFFFFFF
        is_used = np.bincount(places, minlength=len(cols)) > 0
        return SparseMatrix(
            PackedKeys.of(rows[counts > 0]),
            PackedKeys.of(cols[is_used]),
            _narrow(counts[counts > 0]),
            _narrow(np.cumsum(is_used) - 1)[places],
            terms.copy(),
            self.rounding + lost,
        )

    def minus(self, other: SparseMatrix) -> SparseMatrix:
        difference = replace(self, rounding=self.rounding + other.rounding)
        for batch in other.batches():
            difference = difference.plus(batch.scaled(-1))
        return difference

    def of_rows(self, wanted: Mask) -> SparseMatrix:
        """The matrix without its other rows."""
        terms = self._terms * np.repeat(wanted, self._counts)
        return replace(self, _terms=terms).plus(UpdateBatch.of([], [], []))

    def scaled(self, factor: float) -> SparseMatrix:
        # Under decay, a later deletion is weighed apart, so allow for a few roundings.
        rounding = abs(factor) * (self.rounding + 2.0**-50 * self.norm())
        scaled = replace(self, _terms=self._terms * factor, rounding=rounding)
        return scaled if scaled._terms.all() else scaled.plus(UpdateBatch.of([], [], []))

    def state(self) -> State:
        return {
            "rows": self._rows._asdict(),
            "cols": self._cols._asdict(),
            "counts": self._counts,
            "places": self._places,
            "terms": self._terms,
            "rounding": self.rounding,
        }

    @classmethod
    def restored(cls, state: State) -> SparseMatrix:
        rows, cols = (
            PackedKeys(*(np.array(state[side][name]) for name in PackedKeys._fields))
            for side in ("rows", "cols")
        )
        counts, places, terms = (np.array(state[name]) for name in ("counts", "places", "terms"))
        return cls(rows, cols, counts, places, terms, state["rounding"])

    def _lines(self) -> Ints:
        return np.repeat(np.arange(len(self._counts)), self._counts)


def _union(known: Keys, added: Keys) -> tuple[Keys, Ints, Ints]:
    """The keys of both in the order of their ids, as `known` is, and the place of each in that."""
    distinct, codes = added.distinct
    order = np.argsort(distinct.ids)
    ids = distinct.ids[order]
    at = np.searchsorted(known.ids, ids)
    is_new = (at == len(known)) | (np.append(known.ids, 0)[at] != ids)
    places = np.empty_like(order)
    places[order] = at + np.cumsum(is_new) - is_new
    if not is_new.any():
        return known, np.arange(len(known)), places[codes]
    both = Keys.concatenate([known, distinct[order[is_new]]])
    merged = np.argsort(both.ids, kind="stable")
    return both[merged], np.flatnonzero(merged < len(known)), places[codes]


def _narrow(integers: Ints) -> NDArray[Any]:
    """A copy in the narrowest signed type that holds them."""
    reach = max(int(integers.max(initial=0)) + 1, -int(integers.min(initial=0)))
    return integers.astype(np.min_scalar_type(-reach))
