"""A small sketch of a whole matrix's norm, with which any method can measure its own error."""

import math
from typing import Self

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.sketch import State
from sketchd.toolkit.hashing import derive
from sketchd.toolkit.projections import SparseSigns, entry_keys


def norm_interval(value: float, size: int, delta: float) -> tuple[float, float]:
    """Bounds on a norm, from its estimate by `size` random projections.

    The squared estimate over the truth is close to chi-squared, divided by its `size` degrees.
    """
    from scipy.special import chdtri

    upper, lower = chdtri(size, delta / 2), chdtri(size, 1 - delta / 2)
    return value * math.sqrt(size / upper), value * math.sqrt(size / lower)


class FrobeniusSketch:
    """A sparse projection of the matrix read as one long vector: a `Part` of a linear sketch."""

    def __init__(self, seed: int, size: int, nonzeros: int = 4) -> None:
        self._entry_seed = derive(seed, "entries")
        self._projection = SparseSigns(derive(seed, "signs"), size, nonzeros)
        self._sums = np.zeros(size)

    def update(self, batch: UpdateBatch) -> None:
        self._projection.project(entry_keys(batch, self._entry_seed), batch.values, self._sums)

    def norm(self) -> float:
        return float(np.linalg.norm(self._sums)) * self._projection.scale

    def interval(self, delta: float) -> tuple[float, float]:
        return norm_interval(self.norm(), len(self._sums), delta)

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes

    def __iadd__(self, other: Self) -> Self:
        self._sums += other._sums
        return self

    def __imul__(self, factor: float) -> Self:
        self._sums *= factor
        return self

    def state(self) -> State:
        return {"sums": self._sums}

    def restore(self, state: State) -> None:
        self._sums[:] = state["sums"]
