"""Updates far larger than the matrix, which a replay cancels before it multiplies by them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sketchd import Answer, Keys, Passes, UpdateBatch
from sketchd_plugins.low_rank.rounding import WORN

#: The most updates that are held back at a time.
ROOM = 1 << 18
# An update this many times the sketch's largest number is one that others cancel.
_FAR = 100
# The share of an outlier that rounding may leave, over many additions.
_RESIDUE = 1e-14


def cancelling_outliers(passes: Passes, largest: float) -> Passes:
    """The same passes with outliers summed first, and a warning if their rounding could show."""
    rounding = 0.0
    while True:
        try:
            sieve = Sieve(next(passes), _FAR * largest)
        except StopIteration as done:
            answer: Answer = done.value
            break
        yield sieve.sift
        sieve.release()
        rounding = max(rounding, sieve.rounding())
    # Where the factors fit perfectly, any rounding at all would exceed the error.
    floor = 1e-7 * answer.result["singular_values"].max(initial=0)
    # A key that rounding hides adds to the error, so only a small share of that is safe.
    if rounding > max(0.01 * answer.result["error"], floor):
        answer.warnings.insert(0, WORN)
    return answer


@dataclass
class Sieve:
    """One pass. Updates over `limit` are summed by entry, where integers cancel exactly."""

    read: Callable[[UpdateBatch], None]
    limit: float
    held: list[UpdateBatch] = field(default_factory=list)
    count: int = 0
    #: The norm of the outliers, and the total size of all updates.
    norm: float = 0.0
    turnover: float = 0.0
    exact: bool = True

    def sift(self, batch: UpdateBatch) -> None:
        sizes = np.abs(batch.values)
        self.turnover += float(sizes.sum())
        self.exact = self.exact and self.turnover < 2**53 and bool((sizes == np.floor(sizes)).all())
        far = sizes > self.limit
        if not far.any():
            self.read(batch)
            return
        if not far.all():
            self.read(batch[~far])
        # Concatenating drops the text of the batch's other keys.
        rows, cols = (Keys.concatenate([keys[far]]) for keys in (batch.rows, batch.cols))
        self.held.append(UpdateBatch(rows, cols, batch.values[far]))
        self.count += len(rows)
        self.norm = math.hypot(self.norm, np.hypot.reduce(sizes[far]))
        if self.count > ROOM:
            self.exact = False
            self.release()

    def release(self) -> None:
        if self.held:
            rows, cols, entries = UpdateBatch.concatenate(self.held).sparse
            entries.sum_duplicates()
            entries.eliminate_zeros()
            if entries.nnz:
                self.read(UpdateBatch(rows[entries.row], cols[entries.col], entries.data))
        self.held, self.count = [], 0

    def rounding(self) -> float:
        """The most that the outliers are likely to have left, in this pass or in the live one."""
        return 0.0 if self.exact else _RESIDUE * self.norm
