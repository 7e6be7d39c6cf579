"""A copy-on-write view of a matrix's rows, so that its writer need not wait for a full copy."""

from collections import deque

import numpy as np

from sketchd.arrays import row_blocks
from sketchd.native import Floats, Ints


class CopyOnWriteRows:
    """The rows as they are now, provided that the writer calls `preserve` before each change.

    `materialize` may run on another thread with no lock: a row that changes while it copies was
    preserved first, and the preserved value is put in afterwards.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        #: The rows whose value is in `_preserved`, or already in the copy.
        self._is_safe = np.zeros(len(rows), np.bool_)
        self._preserved: deque[tuple[Ints, Floats]] = deque()

    def preserve(self, slots: Ints) -> None:
        slots = slots[slots < len(self._rows)]
        if len(slots := np.unique(slots[~self._is_safe[slots]])):
            for block in row_blocks(len(slots), self._rows.shape[1]):
                self._preserved.append((slots[block], self._rows[slots[block]]))
            self._is_safe[slots] = True  # Last, since `materialize` skips these rows.

    def materialize(self, order: Ints) -> Floats:
        """All the rows, in this order. Call it once: it frees what was preserved as it goes."""
        rows, places = np.empty_like(self._rows), np.empty_like(order)
        places[order] = np.arange(len(order))
        for block in row_blocks(*rows.shape):
            slots = order[block]
            slots = slots[~self._is_safe[slots]]
            rows[places[slots]] = self._rows[slots]
            self._is_safe[slots] = True
            while self._preserved:
                slots, old = self._preserved.popleft()
                rows[places[slots]] = old
        return rows
