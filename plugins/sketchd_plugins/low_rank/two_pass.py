"""Low rank in two passes: Clarkson and Woodruff 2009, Theorem 4.4; Sarlós 2006, Theorem 14."""

from collections.abc import Sequence
from functools import partial

from sketchd import Extent, MultiPass, Passes, Reading, Shape, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.low_rank.factors import Factors, Keyed
from sketchd_plugins.low_rank.multiply import multiply
from sketchd_plugins.low_rank.outliers import cancelling_outliers
from sketchd_plugins.low_rank.probe import LEFT_OUT, Probe
from sketchd_plugins.low_rank.problem import LowRank, LowRankParams, P


class RowSpan(MultiPass[P], LowRank[P]):
    """The first pass of every method that replays: SᵀA, whose rows nearly span those of A_k."""

    parts = ("span",)

    def setup(self) -> None:
        super().setup()
        self.s = self.signs("S")
        self.span = KeyedTable(self.size)

    def update(self, batch: UpdateBatch) -> None:
        self.s.project_rows(batch, self.span)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.span.planned_bytes(extents[0].cols)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        # The span's basis, and its product with A as a table, as an array and as factors.
        return self.span.planned_bytes(2 * extents[0].cols + 3 * extents[0].rows)

    def replay(self) -> Passes:
        span = Keyed.of(self.span)
        g = span.basis()
        if not g.width:
            return self.answer(Factors.none(), 0.0)
        passes = self.project(g)
        if Shape.ENTRIES in self.accepts:  # Summing by entry would break up whole rows.
            passes = cancelling_outliers(passes, largest=span.peaks().max())
        return (yield from passes)

    def project(self, g: Keyed) -> Passes:
        """The later passes, given an orthonormal basis G of that span."""
        factors, error = yield from self.best_in_span(g)
        return self.answer(factors, error, floor=0.0 if self.spans_all(g.width) else None)

    def best_in_span(
        self, basis: Keyed, *, transposed: bool = False
    ) -> Reading[tuple[Factors, float]]:
        """One pass for [AG]_k Gᵀ and its error. If `transposed`, the basis spans columns."""
        probe = Probe(self.seed)
        sums = probe.zeros()
        measure = partial(probe.add, sums=sums)
        product = yield from multiply(basis, transposed=transposed, also=measure)
        factors = Factors.of(product, basis, self.k + LEFT_OUT)
        factors = factors.transposed() if transposed else factors
        return factors.first(self.k), probe.error(sums, factors, self.k)


class TwoPass(RowSpan[LowRankParams]):
    """k factors within (1 + eps) of the best, from a sketch half as wide and a second pass.

    Sarlós runs independent copies and keeps the best. The four blocks of S are such copies, and
    the answer is the best in their joint span, so it is at least as good as the best of them.

    >>> import numpy as np, sketchd
    >>> result = sketchd.solve("low_rank", np.diag([3, 2, 1]), method="two_pass", k=2).result
    >>> result["singular_values"].round(6).tolist(), round(result["error"], 6)
    ([3.0, 2.0], 1.0)
    """

    method = "two_pass"

    @property
    def passes(self) -> int:
        return 2
