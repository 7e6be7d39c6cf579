"""The rank itself, by deciding it for a k that doubles with each pass."""

import math
from collections.abc import Sequence

import numpy as np
import pydantic

from sketchd import Answer, Extent, Guarantee, Keys, MultiPass, Passes, Reading, UpdateBatch
from sketchd.toolkit import Ints, KeyIndex, kernel
from sketchd_plugins.rank.base import MAX_RANK, Rank, RankParams
from sketchd_plugins.rank.compression import Compression
from sketchd_plugins.rank.decimals import to_decimals, to_residues
from sketchd_plugins.rank.field import Field, Residues, add
from sketchd_plugins.rank.lanczos import sparse_rank


class SearchParams(RankParams):
    k: int = pydantic.Field(64, ge=1, le=MAX_RANK, description="ranks below it need no replay")


class SearchRank(MultiPass[RankParams], Rank):
    """The exact rank, in memory of the order of its square, by replaying the data.

    Clarkson and Woodruff 2009, the remark after Theorem 5.1. A sketch for k tells any rank below
    k, so doubling is all the search that is needed.

    >>> import numpy as np, sketchd
    >>> sketchd.solve("rank", np.eye(300), method="search").result
    {'rank': 300}
    """

    method = "search"
    params_type = SearchParams

    @property
    def passes(self) -> int:
        return max(2, 1 + math.ceil(math.log2(MAX_RANK / self.params.k)))

    def replay(self) -> Passes:
        if self.refused:
            return Answer({"rank": None}, self.warnings())
        k = self.params.k
        rank = self.compressed.rank(k)
        while rank == k < MAX_RANK:
            rank, k = yield from self._decide(min(2 * k, MAX_RANK))
        if rank == MAX_RANK:
            warning = f"the rank is at least {MAX_RANK:,}, which is as far as the search goes"
            return Answer({"rank": None}, [warning, *self.warnings()])
        return Answer({"rank": rank}, self.warnings())

    def _decide(self, k: int) -> Reading[tuple[int, int]]:
        """One pass. It returns the rank up to some limit, and that limit: k or more."""
        compressed = Compression(self.field, self.seed, self.size_at(k))
        # A matrix this sparse is no larger than its sketch, and settles every k at once.
        entries = FewEntries(self.field, room=compressed.cells.size // 8)

        def read(batch: UpdateBatch) -> None:
            residues = to_residues(self.field, batch.values, *to_decimals(batch.values))
            compressed.add(batch.rows, batch.cols, residues)
            entries.add(batch.rows, batch.cols, residues)

        yield read
        if entries.overflowed:
            return compressed.rank(k), k
        return sparse_rank(self.field, self.seed, *entries.items(), MAX_RANK), MAX_RANK

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        """The last pass, if the rank is full: its cells, their copy, and `FewEntries`."""
        k, most = self.params.k, min(extents[0].rows, extents[0].cols, MAX_RANK - 1)
        while k <= most:
            k = min(2 * k, MAX_RANK)
        return 0 if k == self.params.k else 21 * self.size_at(k) ** 2

    def guarantee(self) -> Guarantee:
        return Guarantee("rank is exact, and never too high", None, self.params.delta, "proved")


class FewEntries:
    """The sum in each entry of a matrix. It gives up once there are more than `room`."""

    def __init__(self, field: Field, room: int) -> None:
        self.field, self.overflowed = field, False
        self.rows, self.cols, self.cells = KeyIndex(), KeyIndex(), KeyIndex()
        self.sums = np.zeros(room, np.uint64)

    def add(self, rows: Keys, cols: Keys, residues: Residues) -> None:
        if self.overflowed:
            return
        slots = self.cells.add(Keys.of(self.rows.add(rows) << 32 | self.cols.add(cols)))
        self.overflowed = len(self.cells) > len(self.sums)
        if not self.overflowed:
            _accumulate(self.field, self.sums, slots, residues)

    def items(self) -> tuple[Ints, Ints, Residues]:
        live = np.flatnonzero(self.sums)
        cells = self.cells.keys.ids[live]
        return cells >> 32, cells & 0xFFFFFFFF, self.sums[live]


@kernel
def _accumulate(field: Field, sums: Residues, slots: Ints, residues: Residues) -> None:
    for i in range(len(slots)):
        sums[slots[i]] = add(field, sums[slots[i]], residues[i])
