"""Whether the rank is at least k, in one pass."""

import math
from collections.abc import Sequence

from sketchd import Answer, Extent, Guarantee, LowerBound, SparseMatrix
from sketchd_plugins.rank.base import Rank, RankParams, precision_warnings
from sketchd_plugins.rank.decimals import precision, to_decimals, to_residues
from sketchd_plugins.rank.lanczos import sparse_rank


class DecideRank(Rank):
    """Whether the rank is at least k, and the exact rank if it is not, in about 12k² bytes.

    Clarkson and Woodruff 2009, Theorem 5.1: compress both sides of A to about k dimensions, and
    take the rank of what is left. That can never be too high.

    >>> import sketchd
    >>> sketchd.solve("rank", [[0.1, 0.3], [0.2, 0.6]], method="decide", k=2).result
    {'at_least_k': False, 'rank': 1}
    """

    method = "decide"
    params_type = RankParams

    def estimate(self) -> Answer:
        rank = None if self.refused else self.compressed.rank(self.params.k)
        return self._answer(rank, self.warnings())

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        terms, rank = matrices[0].coo(), None
        digits, places = to_decimals(terms.data)
        doubtful, refused = (bool(which.any()) for which in precision(terms.data, digits))
        if not refused:
            residues = to_residues(self.field, terms.data, digits, places)
            rank = sparse_rank(self.field, self.seed, terms.row, terms.col, residues, self.params.k)
        return self._answer(rank, precision_warnings(doubtful, refused))

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        # Elimination on the sketch takes about k³ / 3 steps.
        k, matrix = self.params.k, matrices[0]
        return 2 * min(k, *matrix.shape) * matrix.nnz <= 10**9 + k**3 / 3

    def _answer(self, rank: int | None, warnings: list[str]) -> Answer:
        reached = None if rank is None else rank == self.params.k
        return Answer({"at_least_k": reached, "rank": None if reached else rank}, warnings)

    def guarantee(self) -> Guarantee:
        statement = "at_least_k and rank are exact, and never overstate the rank"
        return Guarantee(statement, None, self.params.delta, "proved")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        source = "Clarkson and Woodruff 2009, Theorem 5.4"
        return LowerBound(math.ceil(self.params.k**2 / 8), "k² bits", source)
