"""What the methods for whole rows share. Whole columns are the rows of Aᵀ."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd import Answer, Keys, Shape, UpdateBatch
from sketchd.toolkit import Floats
from sketchd_plugins.low_rank.factors import Factors
from sketchd_plugins.low_rank.problem import LowRank, LowRankParams

#: Sums of squares hold half the digits, so what is this far below ‖A‖ is lost in them.
PRECISION = 1e-7


@dataclass(frozen=True)
class Lines:
    """A batch as a CSR `matrix` with a row for each message, and a sign: −1 if it retracts."""

    keys: Keys
    cols: Keys
    matrix: Any
    signs: Floats

    def energy(self) -> float:
        """What the batch adds to ‖A‖²."""
        return float(np.repeat(self.signs, np.diff(self.matrix.indptr)) @ self.matrix.data**2)


class WholeLines(LowRank[LowRankParams]):
    """A method that sums products within a row, which is right only if each row comes once."""

    accepts = frozenset({Shape.ROWS, Shape.COLUMNS})

    @property
    def by_column(self) -> bool:
        return self.inputs[0].shape is Shape.COLUMNS

    def lines(self, batch: UpdateBatch) -> Lines:
        from scipy import sparse

        bounds, factors = batch.lines
        along, across = (batch.cols, batch.rows) if self.by_column else (batch.rows, batch.cols)
        cols, codes = across.distinct
        shape = (len(factors), len(cols))
        matrix = sparse.csr_array((batch.values, codes, bounds), shape, copy=True)
        matrix.sum_duplicates()
        return Lines(along[bounds[:-1]], cols, matrix, np.sign(factors))

    def conclude(self, factors: Factors, energy: float, rank: int, gap: float) -> Answer:
        """Answer from a projection of A, whose error Pythagoras gives exactly.

        `energy` is ‖A‖², `rank` is that of the linear sketch, and `gap` is from `disagreement`.
        """
        factors = factors.transposed() if self.by_column else factors
        squared = energy - float(np.sum(factors.values**2))
        # A gap that could move the error by a thousandth is worth a warning.
        if gap > 1e-9 and gap * abs(energy) >= 2e-3 * squared:
            line = "column" if self.by_column else "row"
            return self.answer(factors, None, _NOT_WHOLE.format(line=line))
        if squared > (10 * PRECISION) ** 2 * abs(energy):
            floor = 0.0 if self.spans_all(rank) else None
            return self.answer(factors, math.sqrt(squared), floor=floor)
        if rank == len(factors):
            return self.answer(factors, 0.0)
        return self.answer(factors, None, _IMPRECISE)


def disagreement(by_key: Floats, by_message: Floats) -> float:
    """How much a Gram matrix changes, relative to its size, if rows are first summed by key."""
    size = max(np.abs(gram).max(initial=0) for gram in (by_key, by_message))
    return float(np.abs(by_key - by_message).max(initial=0) / (size or 1))


_NOT_WHOLE = (
    "the factors may be wrong: a {line} key came twice, a retraction did not match its {line}, or "
    "far larger values were deleted and their rounding remains. Retract a {line} before sending "
    'it again, or use method = "one_pass"'
)
_IMPRECISE = (
    "the error is under a millionth of ‖A‖, which this method cannot resolve, and weaker factors "
    'may be lost: use method = "one_pass" or "two_pass"'
)
