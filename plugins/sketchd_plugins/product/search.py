"""What a product offers to a result, whether it is estimated or exact."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Floats, Ints

FIELDS = ("row_keys", "col_keys", "matrix", "left", "right")


@dataclass
class Largest:
    """The `count` nonzero entries of largest magnitude so far. Ties go by position."""

    count: int
    #: Only those above the diagonal.
    pairs: bool
    is_complete: bool = True

    def __post_init__(self) -> None:
        self.rows, self.cols = np.zeros((2, 0), np.int64)
        self.values: Floats = np.zeros(0)

    @property
    def floor(self) -> float:
        """No smaller entry can join them."""
        return float(abs(self.values[-1])) if len(self.values) == self.count > 0 else 0.0

    def offer(self, rows: Ints, cols: Ints, values: Floats) -> None:
        wanted = (np.abs(values) >= self.floor) & (values != 0)
        wanted &= rows < cols if self.pairs else True
        if np.count_nonzero(wanted) > self.count:
            sizes = np.abs(values) * wanted
            wanted = sizes >= np.partition(sizes, -self.count)[-self.count]
        rows, cols = np.append(self.rows, rows[wanted]), np.append(self.cols, cols[wanted])
        values = np.append(self.values, values[wanted])
        best = np.lexsort((cols, rows, -np.abs(values)))[: self.count]
        self.rows, self.cols, self.values = rows[best], cols[best], values[best]


class Factored(ABC):
    """The matrix `weight * left @ right.T`, whose factors have a row for each key."""

    rows: Keys
    cols: Keys
    weight: float

    @abstractmethod
    def has_equal_factors(self) -> bool:
        """True for the product of a stream with itself."""

    @abstractmethod
    def lengths(self, rows: Ints) -> Floats:
        """Those of these rows of the left factor."""

    @abstractmethod
    def search(self, largest: Largest) -> None:
        """Offer it every entry that could be among the largest, without the weight."""

    @abstractmethod
    def whole(self) -> dict[str, Any]:
        """The result's `FIELDS`: the matrix, or else its factors where they take fewer numbers."""

    def largest(self, count: int, *, pairs: bool = False) -> tuple[list[dict[str, Any]], bool]:
        """`top` or `pairs`, and whether the search for them was complete."""
        found = Largest(count, pairs)
        if count:
            self.search(found)
        fields = {
            "row": self.rows[found.rows].names(),
            "col": self.cols[found.cols].names(),
            "value": (found.values * self.weight).tolist(),
        }
        if pairs:
            cosines = found.values / self.lengths(found.rows) / self.lengths(found.cols)
            fields["cosine"] = cosines.clip(-1, 1).tolist()
        entries = zip(*fields.values(), strict=True)
        return [dict(zip(fields, entry, strict=True)) for entry in entries], found.is_complete
