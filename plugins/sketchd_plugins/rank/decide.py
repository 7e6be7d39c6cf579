"""Whether the rank is at least k, in one pass."""

import math
from collections.abc import Sequence

from sketchd import Answer, Extent, Guarantee, LowerBound
from sketchd_plugins.rank.base import Rank, RankParams


class DecideRank(Rank):
    """Whether the rank is at least k, and the exact rank if it is not, in about 12k² bytes.

    Clarkson and Woodruff 2009, Theorem 5.1: compress both sides of A to about k dimensions, and
    take the rank of what is left. That can never be too high.

    >>> import sketchd
    >>> sketchd.solve("rank", [[0.1, 0.3], [0.2, 0.6]], k=2).result
    {'at_least_k': False, 'rank': 1}
    """

    method = "decide"
    params_type = RankParams

    def estimate(self) -> Answer:
        if self.refused:
            return Answer({"at_least_k": None, "rank": None}, self.warnings())
        rank = self.compressed.rank(self.params.k)
        reached = rank == self.params.k
        return Answer({"at_least_k": reached, "rank": None if reached else rank}, self.warnings())

    def guarantee(self) -> Guarantee:
        statement = "at_least_k and rank are exact, and never overstate the rank"
        return Guarantee(statement, None, self.params.delta, "proved")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        source = "Clarkson and Woodruff 2009, Theorem 5.4"
        return LowerBound(math.ceil(self.params.k**2 / 8), "k² bits", source)
