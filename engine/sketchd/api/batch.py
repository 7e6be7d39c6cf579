"""Updates in columns: the one form in which data reaches a sketch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sketchd.api.keys import Keys
from sketchd.errors import InputError
from sketchd.native import Floats, Ints

#: Sums of squares of such values stay finite.
MAX_VALUE = 1e100


@dataclass(frozen=True, eq=False)
class UpdateBatch:
    """Add `values[i]` to the entry (`rows[i]`, `cols[i]`) of the sketch's input number `input`.

    A vector is the matrix's column "0". Sketches share a batch, so none may change it.

    Where rows (or columns) arrive whole, a batch never splits one, and `marks` is set: 0 inside
    a line, and at its first update the factor that its values have already been multiplied by.
    That is 1 for a new line, -1 for a retracted one, and a fraction of either under decay.
    """

    rows: Keys
    cols: Keys
    values: Floats
    marks: Floats | None = None
    input: int = 0

    @classmethod
    def of(
        cls,
        rows: Keys | Iterable[Any],
        cols: Keys | Iterable[Any] | None,
        values: ArrayLike,
        *,
        input: int = 0,
    ) -> UpdateBatch:
        """A batch from sequences of equal length. With `cols=None` it updates a vector."""
        row_keys = Keys.of(rows)
        col_keys = Keys.of(np.zeros(len(row_keys), np.int64) if cols is None else cols)
        numbers = np.array(values, np.float64)
        if numbers.shape != (len(row_keys),) or len(col_keys) != len(row_keys):
            raise InputError(
                f"got {len(row_keys)} rows, {len(col_keys)} cols and values of shape "
                f"{numbers.shape}; give one of each per update"
            )
        if not (np.abs(numbers) <= MAX_VALUE).all():
            raise InputError(f"values must be finite and at most {MAX_VALUE:g} in size")
        return cls(row_keys, col_keys, numbers, input=input)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        row_keys: Keys | Iterable[Any] | None = None,
        col_keys: Keys | Iterable[Any] | None = None,
        *,
        by_column: bool = False,
        input: int = 0,
    ) -> UpdateBatch:
        """A NumPy or SciPy sparse matrix, or a vector, as whole rows (or whole columns).

        Keys default to positions, counted from 0.
        """
        from scipy import sparse

        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "biuf":
            raise InputError("give a matrix or a vector of real numbers")
        matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
        row_names = Keys.of(range(matrix.shape[0]) if row_keys is None else row_keys)
        col_names = Keys.of(range(matrix.shape[1]) if col_keys is None else col_keys)
        if (len(row_names), len(col_names)) != matrix.shape:
            raise InputError(f"a {matrix.shape} matrix needs as many row keys and column keys")
        lines = matrix.T if by_column else matrix
        if sparse.issparse(lines):
            compressed = sparse.csr_array(lines)
            counts = np.diff(compressed.indptr)
            # An empty line gets one zero, since it is still an observation.
            empty = compressed.indptr[:-1][(counts == 0) & (lines.shape[1] > 0)]
            line = np.repeat(np.arange(len(counts)), np.maximum(counts, min(1, lines.shape[1])))
            within, values = (np.insert(a, empty, 0) for a in (compressed.indices, compressed.data))
        else:
            (line, within), values = np.indices(lines.shape).reshape(2, -1), lines.ravel()
        rows, cols = (within, line) if by_column else (line, within)
        batch = cls.of(row_names[rows], col_names[cols], values, input=input)
        return replace(batch, marks=(np.diff(line, prepend=-1) != 0).astype(np.float64))

    @classmethod
    def concatenate(cls, batches: Sequence[UpdateBatch]) -> UpdateBatch:
        """Batches of one input, end to end."""
        if len(batches) == 1:
            return batches[0]
        marks = [batch.marks for batch in batches if batch.marks is not None]
        return cls(
            Keys.concatenate([batch.rows for batch in batches]),
            Keys.concatenate([batch.cols for batch in batches]),
            np.concatenate([batch.values for batch in batches]),
            np.concatenate(marks) if len(marks) == len(batches) else None,
            batches[0].input,
        )

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> UpdateBatch:
        """The updates picked by a slice, a mask or an array of positions."""
        marks = None if self.marks is None else self.marks[which]
        return UpdateBatch(
            self.rows[which], self.cols[which], self.values[which], marks, self.input
        )

    def scaled(self, factor: float | Floats) -> UpdateBatch:
        """The batch times a factor, or times one for each update. `scaled(-1)` undoes it."""
        marks = None if self.marks is None else self.marks * factor
        return replace(self, values=self.values * factor, marks=marks)

    def transposed(self) -> UpdateBatch:
        return replace(self, rows=self.cols, cols=self.rows)

    @cached_property
    def sparse(self) -> tuple[Keys, Keys, Any]:
        """The distinct row keys, the distinct column keys, and the batch as a SciPy COO array.

        Repeated entries are not summed, which products with the array do not need.
        """
        from scipy import sparse

        (rows, row_codes), (cols, col_codes) = self.rows.distinct, self.cols.distinct
        entries = (self.values.copy(), (row_codes.astype(np.int32), col_codes.astype(np.int32)))
        return rows, cols, sparse.coo_array(entries, shape=(len(rows), len(cols)))

    @property
    def table(self) -> tuple[Keys, Floats] | None:
        """The columns' keys and `values` as a (columns, rows) array, if the batch is held so.

        The engine holds whole rows that way where they all have the same listed columns, and
        reading this spares making a key for each update. The array need not be contiguous.
        """
        return None

    @cached_property
    def lines(self) -> tuple[Ints, Floats]:
        """Whole rows or columns: line i is updates `bounds[i]:bounds[i + 1]`, with `factors[i]`."""
        if self.marks is None:
            raise InputError("this method needs whole rows or columns, and got single entries")
        starts = np.flatnonzero(self.marks)
        return np.append(starts, len(self)), self.marks[starts]
