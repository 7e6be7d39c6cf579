"""Low rank in one pass over whole rows: Clarkson and Woodruff 2009, Theorem 4.5, transposed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchd import Answer, Extent, LowerBound, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.low_rank.factors import Factors, Keyed, svd
from sketchd_plugins.low_rank.lines import PRECISION, WholeLines, disagreement
from sketchd_plugins.low_rank.problem import lower_bound


class RowWise(WholeLines):
    """The accuracy of `two_pass` in one pass, where rows or columns arrive whole.

    A whole row a gives its row of AR at once, and so its share aᵀ(aR) of AᵀAR. That is the
    product for which `two_pass` reads the data again.

    >>> import sketchd
    >>> result = sketchd.solve("low_rank", np.diag([3, 2, 1]), method="row_wise", k=2).result
    >>> result["singular_values"].round(6).tolist(), round(result["error"], 6)
    ([3.0, 2.0], 1.0)
    """

    method = "row_wise"
    parts = ("span", "product", "energy")

    def setup(self) -> None:
        super().setup()
        self.r = self.signs("R")
        self.span, self.product = KeyedTable(self.size), KeyedTable(self.size)
        self.energy = np.zeros(1)

    def update(self, batch: UpdateBatch) -> None:
        lines = self.lines(batch)
        sketched = (lines.matrix @ self.r.matrix(lines.cols)).toarray()
        self.span.add(lines.keys, sketched)
        self.product.add(lines.cols, lines.matrix.T @ (sketched * lines.signs[:, None]))
        self.energy += lines.energy()

    def scale(self, factor: float) -> None:
        self.span *= factor
        # A retracted row subtracts its squares.
        self.product *= factor * abs(factor)
        self.energy *= factor * abs(factor)

    def estimate(self) -> Answer:
        span, product = Keyed.of(self.span), Keyed.of(self.product)
        # AR = Q Σ Wᵀ, so AᵀQ = (AᵀAR) W Σ⁻¹, as far as rounding allows the division.
        q, values, w = svd(span.rows)
        sure = int(np.count_nonzero(values > PRECISION * values.max(initial=0)))
        basis = Keyed(span.keys, q[:, :sure])
        factors = Factors.of(product @ (w[:, :sure] / values[:sure]), basis, self.k).transposed()
        # Retracted fractions leave more rounding in a sum of squares than in a plain sum.
        factors = replace(factors, v=factors.v.above(1e-9))
        gap = disagreement(span.rows.T @ span.rows, product.sketched(self.r))
        return self.conclude(factors, float(self.energy[0]), len(values), gap)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.span.planned_bytes(extents[0].rows + extents[0].cols)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        n, d, eps = extents[0].rows, extents[0].cols, self.guarantee().eps
        lines, length, name = (d, n, "d") if self.by_column else (n, d, "n")
        any_passes = super().lower_bound(extents)
        if eps is None or length * eps <= self.k:
            return any_passes
        one_pass = lower_bound(lines * self.k / eps, f"{name} k / eps bits", "4.10")
        return any_passes if any_passes and any_passes.bytes > one_pass.bytes else one_pass
