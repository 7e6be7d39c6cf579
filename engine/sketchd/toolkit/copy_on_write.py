"""A copy-on-write view of a matrix's rows, so that its writer need not wait for a full copy."""

import numpy as np

from sketchd.native import Floats, Ints


class CopyOnWriteRows:
    """The rows as they are now, provided that the writer calls `preserve` before each change.

    `materialize` may run on another thread with no lock: a row that changes while it copies was
    preserved first, and the preserved value is put back afterwards.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._is_preserved = np.zeros(len(rows), np.bool_)
        self._preserved: list[tuple[Ints, Floats]] = []

    def preserve(self, slots: Ints) -> None:
        slots = slots[slots < len(self._rows)]
        if len(slots := np.unique(slots[~self._is_preserved[slots]])):
            self._is_preserved[slots] = True
            self._preserved.append((slots, self._rows[slots]))

    def materialize(self) -> Floats:
        rows = self._rows.copy()
        for slots, old in self._preserved.copy():
            rows[slots] = old
        return rows
