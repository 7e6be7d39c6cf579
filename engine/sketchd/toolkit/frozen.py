"""A copy of some rows that is finished later, so that their writer need not wait for it."""

import numpy as np

from sketchd.native import Floats, Ints


class FrozenRows:
    """The rows as they are now, provided that the writer calls `keep` before each change.

    `thaw` needs no lock against the writer: any row that changes under it is already kept.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        self._is_kept = np.zeros(len(rows), np.bool_)
        self._kept: list[tuple[Ints, Floats]] = []

    def keep(self, slots: Ints) -> None:
        slots = slots[slots < len(self._rows)]
        if len(slots := np.unique(slots[~self._is_kept[slots]])):
            self._is_kept[slots] = True
            self._kept.append((slots, self._rows[slots]))

    def thaw(self) -> Floats:
        rows = self._rows.copy()
        for slots, kept in self._kept.copy():
            rows[slots] = kept
        return rows
