"""The live state that both methods keep: the compressed matrix, and marks left by long values."""

from typing import Any, ClassVar

import numpy as np
import pydantic

from sketchd import LinearSketch, Params, UpdateBatch
from sketchd.toolkit import derive, entry_keys, words
from sketchd_plugins.rank.compression import Compression, size_for
from sketchd_plugins.rank.decimals import precision, to_decimals, to_residues
from sketchd_plugins.rank.field import random_field

MAX_RANK = 10_000

DOUBTFUL = (
    "some values have 16 or 17 significant digits, or are at least 2^53. Each counts as the "
    "shortest decimal of its float: if they were rounded or computed in floating point, the rank "
    "you mean may differ. Send at most 15 digits, or see the `residual` plugin for numerical rank"
)
REFUSED = (
    "no answer: a value exceeds the precision, so its digits are lost. It is at least 2^53 with "
    "more than 15 significant digits, or below 2.3e-308. Send its exact negative to the same "
    "entry, or round it at the source"
)


def precision_warnings(doubtful: bool, refused: bool) -> list[str]:
    return [REFUSED] if refused else [DOUBTFUL] if doubtful else []


class RankParams(Params):
    k: int = pydantic.Field(ge=1, le=MAX_RANK, description="the rank to test for")
    delta: float = pydantic.Field(
        1e-6, ge=1e-9, lt=1, description="share of seeds that may find too low a rank"
    )


class Rank(LinearSketch[RankParams]):
    plugin = "rank"
    labels = {
        "rank": "Independent patterns",
        "at_least_k": "Has k patterns or more (1 is yes)",
    }
    parts = ("compressed", "marks")
    example: ClassVar[dict[str, Any]] = {"k": 8}
    # Decay would turn decimals into numbers that are only close to what they should be.
    can_scale = False
    reads_decimals = True

    def setup(self) -> None:
        self.field = random_field(self.seed)
        self.size = self.size_at(self.params.k)
        self.compressed = Compression(self.field, self.seed, self.size)
        #: Signed checksums of the doubtful values and of the refused ones. Unlike a count, each
        #: returns to zero only when those very values are deleted.
        self.marks = np.zeros(2, np.uint64)

    def size_at(self, k: int) -> int:
        return size_for(k, self.params.delta / self.passes)

    def update(self, batch: UpdateBatch) -> None:
        digits, places = to_decimals(batch.values)
        residues = to_residues(self.field, batch.values, digits, places)
        self.compressed.add(batch.rows, batch.cols, residues)
        for position, which in enumerate(precision(batch.values, digits)):
            if which.any():
                self.marks[position : position + 1] += self._checksum(batch[which])

    def _checksum(self, batch: UpdateBatch) -> np.uint64:
        seed = derive(self.seed, "marks")
        hashes = words(seed, entry_keys(batch, seed).ids ^ np.abs(batch.values).view(np.int64))
        return np.uint64(np.where(batch.values < 0, -hashes, hashes).sum())

    @property
    def refused(self) -> bool:
        return bool(self.marks[1])

    def warnings(self) -> list[str]:
        return precision_warnings(bool(self.marks[0]), self.refused)

    def scale(self, factor: float) -> None:
        raise NotImplementedError("rank is exact, so it cannot scale; use a window, not decay")
