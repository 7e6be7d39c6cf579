"""A matrix that is never stored: each product with it is one more pass over the stream."""

import numpy as np

from sketchd import Keys, Reading, UpdateBatch
from sketchd.toolkit import Floats, KeyIndex


class ReplayedMatrix:
    """A/unit, or its transpose, whichever has fewer rows. Other keys' updates cancel."""

    def __init__(self, rows: Keys, cols: Keys, unit: float) -> None:
        self.flipped = len(cols) < len(rows)
        self.short, self.long = map(KeyIndex, (cols, rows) if self.flipped else (rows, cols))
        self.unit = unit
        #: The norm of the updates before they cancel, which sets the size of rounding errors.
        self.gross = 0.0

    def spread(self, block: Floats) -> Reading[Floats]:
        """Aᵀ times a block."""
        return self._multiply(block, self.short, self.long, transpose=not self.flipped)

    def gram(self, block: Floats) -> Reading[Floats]:
        """AAᵀ times a block, in two passes."""
        spread = yield from self.spread(block)
        return (yield from self._multiply(spread, self.long, self.short, transpose=self.flipped))

    def _multiply(
        self, block: Floats, source: KeyIndex, target: KeyIndex, transpose: bool
    ) -> Reading[Floats]:
        # The spare last row takes the updates of keys that are gone, whose number is −1.
        product, self.gross = np.zeros((len(target) + 1, block.shape[1])), 0.0

        def read(batch: UpdateBatch) -> None:
            rows, cols, entries = batch.sparse
            if transpose:
                rows, cols, entries = cols, rows, entries.T
            inputs = source.find(cols)
            factors = block[inputs]
            factors[inputs < 0] = 0
            product[target.find(rows)] += (entries @ factors).reshape(len(rows), -1)
            self.gross = float(np.hypot(self.gross, np.linalg.norm(batch.values)))

        yield read
        product /= self.unit
        return product[:-1]
