"""A window of whole rows: their count, their sum and their sums of products."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from sketchd import InputError, Keys, State, UpdateBatch
from sketchd.toolkit import Floats, Ints, kernel

#: A row costs the square of its fields, so wider rows are taken as totals by column.
MAX_FIELDS = 256
#: Rows are summed this many at a time, which stay in the processor's cache.
_RUN = 4096


class FieldSums:
    """Σ yyᵀ for y = (1, x − origin): a `Part` of a linear sketch.

    The origin is a point near the rows, so that a large mean does not round their spread away.

    Args:
        fields: The names of the columns.
    """

    def __init__(self, fields: Sequence[str]) -> None:
        self._ids = _ids_of(tuple(fields))
        self.origin = np.zeros(len(fields))
        self.sums = np.zeros((len(fields) + 1, len(fields) + 1))

    @property
    def count(self) -> float:
        return float(self.sums[0, 0])

    total = count

    def is_empty(self) -> bool:
        return not self.sums.any()

    def mean(self) -> Floats:
        return self.origin + self.sums[0, 1:] / self.count

    def covariance(self) -> Floats:
        about_origin, offset = self.sums[1:, 1:] / self.count, self.sums[0, 1:] / self.count
        covariance = about_origin - np.outer(offset, offset)
        varies = covariance.diagonal() > 1e-12 * np.abs(about_origin.diagonal())
        return np.asarray(covariance * np.outer(varies, varies))

    def add(self, batch: UpdateBatch) -> None:
        weights, columns = batch.lines[1], self._columns(batch)
        if self.is_empty():
            self.origin = columns[:, 0].copy()
        for start in range(0, len(weights), _RUN):
            run, weight = columns[:, start : start + _RUN], weights[start : start + _RUN]
            moved = np.empty((len(self.sums), len(weight)))
            moved[0] = 1
            np.subtract(run, self.origin[:, None], out=moved[1:])
            # NumPy halves the work for a matrix times its own transpose.
            self.sums += moved @ (moved if (weight == 1).all() else moved * weight).T

    def _columns(self, batch: UpdateBatch) -> Floats:
        """Each field's values, as they were before the rows were weighted."""
        bounds, weights = batch.lines
        if batch.table and np.array_equal(batch.table[0].ids, self._ids):
            return batch.table[1] if (weights == 1).all() else batch.table[1] / weights
        rows = np.zeros((len(weights), len(self._ids)))
        if (stray := _fill(rows, self._ids, bounds, weights, batch.cols.ids, batch.values)) >= 0:
            [name] = batch.cols[stray : stray + 1].names()
            raise InputError(f"column {name!r} is not among the input's `columns`; add it there")
        return rows.T

    def _about(self, origin: Floats) -> Floats:
        move = np.eye(len(self.sums))
        move[1:, 0] = self.origin - origin
        return move @ self.sums @ move.T

    @property
    def nbytes(self) -> int:
        return self.sums.nbytes + self.origin.nbytes

    def __iadd__(self, other: Self) -> Self:
        if self.is_empty():
            self.origin, self.sums = other.origin.copy(), other.sums.copy()
        else:
            self.sums += other._about(self.origin)
        return self

    def __imul__(self, factor: float) -> Self:
        self.sums *= factor
        return self

    def __deepcopy__(self, memo: object) -> Self:
        twin = copy.copy(self)  # Every window is copied, and this way is several times as fast.
        twin.origin, twin.sums = self.origin.copy(), self.sums.copy()
        return twin

    def state(self) -> State:
        """About the mean, so that it does not show which row came first."""
        origin = self.mean() if self.count else np.zeros_like(self.origin)
        return {"origin": origin, "sums": self._about(origin)}

    def restore(self, state: State) -> None:
        self.origin, self.sums = np.array(state["origin"]), np.array(state["sums"])


@lru_cache(maxsize=64)
def _ids_of(fields: tuple[str, ...]) -> Ints:
    return Keys.of(fields).ids


@kernel
def _fill(
    rows: Floats, fields: Ints, bounds: Ints, weights: Floats, ids: Ints, values: Floats
) -> int:
    """Write each row. Returns the position of an update to no field, or −1."""
    for row in range(len(weights)):
        at = 0
        for i in range(bounds[row], bounds[row + 1]):
            # Fields nearly always come in their listed order, so the search ends at once.
            for _ in range(len(fields)):
                if fields[at] == ids[i]:
                    break
                at = at + 1 if at + 1 < len(fields) else 0
            else:
                return i
            rows[row, at] += values[i] / weights[row]
    return -1
