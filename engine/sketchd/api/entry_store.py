"""The entries that a sketch keeps while it is exact."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.api.sparse_matrix import SparseMatrix

# What Python itself takes for a batch and its arrays.
_BYTES_PER_BATCH = 1000


class EntryStore:
    """A `SparseMatrix` for each input, and the batches that have not been added to it yet.

    Adding rewrites a matrix, so batches wait until they are an eighth of its size.
    """

    def __init__(self, matrices: list[SparseMatrix], *, decimals: bool) -> None:
        self.matrices, self._decimals = matrices, decimals
        self.waiting: list[UpdateBatch] = []
        self._waiting_bytes = 0
        self._matrix_bytes = sum(matrix.nbytes for matrix in matrices)

    @property
    def nbytes(self) -> int:
        return self._matrix_bytes + self._waiting_bytes

    def add(self, batch: UpdateBatch) -> None:
        # Two ids, two spans and a value for each update, and the text of its keys.
        self._waiting_bytes += 40 * len(batch) + _BYTES_PER_BATCH
        if not self._is_due():
            # A batch may be a view of far larger buffers, which its owner may reuse.
            rows, cols = (Keys.concatenate([keys]) for keys in (batch.rows, batch.cols))
            batch = UpdateBatch(rows, cols, batch.values.copy(), input=batch.input)
            self._waiting_bytes += len(rows.text) + len(cols.text)
        self.waiting.append(batch)
        if self._is_due():
            self.settle()

    def _is_due(self) -> bool:
        return 8 * self._waiting_bytes > self._matrix_bytes

    def settle(self) -> None:
        """Add the waiting batches to their matrices."""
        for input, matrix in enumerate(self.matrices):
            if batches := [batch for batch in self.waiting if batch.input == input]:
                total = UpdateBatch.concatenate(batches)
                self.matrices[input] = matrix.plus(total, decimals=self._decimals)
        self.waiting, self._waiting_bytes = [], 0
        self._matrix_bytes = sum(matrix.nbytes for matrix in self.matrices)

    def batches(self) -> Iterator[UpdateBatch]:
        """Updates that add up to all that is held."""
        for input, matrix in enumerate(self.matrices):
            yield from matrix.batches(input)
        yield from self.waiting

    def add_rounding(self, other: EntryStore) -> None:
        self.matrices = [
            replace(ours, rounding=ours.rounding + theirs.rounding)
            for ours, theirs in zip(self.matrices, other.matrices, strict=True)
        ]

    def scale(self, factor: float) -> None:
        self.settle()
        self.matrices = [matrix.scaled(factor) for matrix in self.matrices]
        self.settle()

    def __deepcopy__(self, memo: dict[int, Any]) -> EntryStore:
        # No array is ever written to, so a copy need only have its own lists.
        twin = copy.copy(self)
        twin.matrices, twin.waiting = list(self.matrices), list(self.waiting)
        return twin
