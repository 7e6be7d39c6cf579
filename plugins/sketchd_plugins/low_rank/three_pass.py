"""Low rank in three passes over whole rows: Clarkson and Woodruff 2009, Theorem 4.6."""

from collections.abc import Sequence

import numpy as np

from sketchd import Extent, Passes, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.low_rank.factors import Factors, Keyed
from sketchd_plugins.low_rank.lines import WholeLines, disagreement
from sketchd_plugins.low_rank.multiply import multiply
from sketchd_plugins.low_rank.problem import LowRankParams
from sketchd_plugins.low_rank.two_pass import RowSpan


class ThreePass(WholeLines, RowSpan[LowRankParams]):
    """The answer of `two_pass` for whole rows or columns, holding only k numbers for each.

    >>> import sketchd
    >>> result = sketchd.solve("low_rank", np.diag([3, 2, 1]), method="three_pass", k=2).result
    >>> result["singular_values"].round(6).tolist(), round(result["error"], 6)
    ([3.0, 2.0], 1.0)
    """

    method = "three_pass"

    @property
    def passes(self) -> int:
        return 3

    def update(self, batch: UpdateBatch) -> None:
        super().update(batch.transposed() if self.by_column else batch)

    def project(self, g: Keyed) -> Passes:
        # Pass 2: CᵀC for C = AG, a row at a time, without keeping C.
        gram, energy = np.zeros((g.width, g.width)), 0.0

        def read(batch: UpdateBatch) -> None:
            nonlocal gram, energy
            lines = self.lines(batch)
            c = lines.matrix @ g.at(lines.cols)
            gram += c.T @ (c * lines.signs[:, None])
            energy += lines.energy()

        yield read
        squares, turn = np.linalg.eigh(gram)
        v = g @ turn[:, -self.k :]
        # Pass 3: AV, which is UΣ.
        product = yield from multiply(v, transposed=self.by_column)
        gap = disagreement(product.rows.T @ product.rows, np.diag(squares[-self.k :]))
        return self.conclude(Factors.of(product, v, self.k), energy, g.width, gap)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        lines = extents[0].cols if self.by_column else extents[0].rows
        return 2 * self.planned_parts(extents) + 3 * KeyedTable(self.k).planned_bytes(lines)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.span.planned_bytes(extents[0].rows if self.by_column else extents[0].cols)
