"""Low rank in one pass over any updates: Clarkson and Woodruff 2009, Theorems 4.7 to 4.9.

The paper keeps AR and SᵀA, and solves a regression with S, which must then be far wider than R.
Here both are narrow, and a third sketch ΦᵀAΨ of fixed size does the regression. So a key costs
the same on either side, and nobody has to know which side has fewer.
"""

import math
from collections.abc import Sequence

import numpy as np

from sketchd import Answer, Extent, LowerBound, SparseMatrix, UpdateBatch
from sketchd.toolkit import EXACT_WORK, KeyedTable, SparseSigns, TruncatedSvd, derive, project_both
from sketchd_plugins.low_rank import rounding
from sketchd_plugins.low_rank.factors import Factors, Keyed, svd
from sketchd_plugins.low_rank.probe import Probe
from sketchd_plugins.low_rank.problem import LowRank, LowRankParams, lower_bound

#: Φ and Ψ are this many times as wide as R and S.
CORE = 3


class OnePass(LowRank[LowRankParams]):
    """k factors within (1 + eps) of the best, in one pass over any updates.

    Clarkson and Woodruff 2009, Theorems 4.8 and 4.9.

    >>> import sketchd
    >>> matrix = np.outer([3, 4], [2, 1, 2])
    >>> result = sketchd.solve("low_rank", matrix, method="one_pass", k=1).result
    >>> result["singular_values"].round(6).tolist(), result["u"].round(6).tolist()
    ([15.0], [[0.6], [0.8]])
    """

    method = "one_pass"
    parts = ("by_row", "by_col", "core", "probed")
    projections = 2

    def setup(self) -> None:
        super().setup()
        self.r, self.s = self.signs("R"), self.signs("S")
        self.phi, self.psi = (
            SparseSigns(derive(self.seed, label), CORE * self.size, nonzeros=3)
            for label in ("Phi", "Psi")
        )
        self.probe = Probe(self.seed)
        self.by_row, self.by_col = KeyedTable(self.size), KeyedTable(self.size)
        self.core = np.zeros((self.phi.size, self.psi.size))
        self.probed = self.probe.zeros()

    def directions(self, size: int) -> int:
        """How much of each sketch to use. Weaker directions add more noise than they explain."""
        return math.isqrt(self.k * size)

    def excess(self, size: int) -> float:
        # Both sides are sketched, and the regression adds its own noise to each.
        unknowns = self.directions(size)
        return 2 * self.span_excess(size) * (1 + unknowns / max(CORE * size - unknowns, 1))

    def update(self, batch: UpdateBatch) -> None:
        self.r.project_rows(batch.transposed(), self.by_row)
        self.s.project_rows(batch, self.by_col)
        project_both(self.phi, self.psi, batch, self.core)
        self.probe.add(batch, self.probed)

    def regress(self) -> Factors:
        """Theorem 4.7: Ã = Q C Pᵀ, with Q in the span of AR and P in that of AᵀS."""
        most = self.directions(self.size)
        q, p = Keyed.of(self.by_row).basis(most), Keyed.of(self.by_col).basis(most)
        if not (q.width and p.width):
            return Factors.none()
        # C minimizes ‖Φᵀ(Q C Pᵀ − A)Ψ‖.
        left, right = (
            np.linalg.pinv(x, 1e-9) for x in (q.sketched(self.phi), p.sketched(self.psi))
        )
        u, values, v = svd(left @ self.core @ right.T)
        return Factors(q @ u, values, p @ v)

    def truncate(self, factors: Factors) -> Factors:
        """Theorem 4.8: the best rank-k approximation of Ã."""
        return factors.first(self.k)

    def estimate(self) -> Answer:
        factors = self.regress()
        noise = rounding.disagreement(self.by_row, self.s, self.by_col, self.r)
        real = int(np.count_nonzero(factors.values > 10 * noise))
        kept = self.truncate(factors.first(real))
        error = self.probe.error(self.probed, factors, len(kept))

        warnings = []
        noise = max(noise, rounding.residue(self.by_row, self.r))
        # Where the factors fit perfectly, any rounding at all would exceed the error.
        shows = noise > max(0.01 * error, 1e-7 * kept.values.max(initial=0))
        if shows or real < min(self.k, len(factors)) or (kept.values <= 10 * noise).any():
            warnings.append(rounding.WORN)
        if error > self.probe.error(self.probed, factors, 0):
            warnings.append(_ONLY_NOISE)
        floor = self.noise_floor(self.probe.error(self.probed, factors, len(factors)))
        return self.answer(kept, error, *warnings, floor=floor)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        (matrix,) = matrices
        best = TruncatedSvd.of(matrix, self.k)
        u, v = Keyed(matrix.row_keys, best.u), Keyed(matrix.col_keys, best.v)
        factors = Factors(u, best.values, v)
        return self.answer(factors, best.residual, *best.warnings, floor=matrix.rounding)

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        # The sketch's own estimate takes longer with more keys.
        allowed = EXACT_WORK + 2 * sum(matrices[0].shape) * self.size**2
        return TruncatedSvd.work(matrices[0], self.k) <= allowed

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.by_row.planned_bytes(extents[0].rows + extents[0].cols)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        n, d, eps = extents[0].rows, extents[0].cols, self.guarantee().eps
        if eps is None or eps > 1 or min(n, d) * eps <= self.k * math.log10(max(n * d, 2)):
            return super().lower_bound(extents)
        bits = (n + d) * self.k * math.log2(n * d) / eps
        return lower_bound(bits, "(n + d) k log(nd) / eps bits", "4.13")


class Bicriteria(OnePass):
    """As `one_pass`, but it keeps √(k · size) factors, which fits a falling spectrum better.

    Clarkson and Woodruff 2009, Theorem 4.7.

    >>> import sketchd
    >>> answer = sketchd.solve("low_rank", np.diag([3, 2, 1]), method="bicriteria", k=1)
    >>> answer.result["singular_values"].round(6).tolist()
    [3.0, 2.0, 1.0]
    """

    method = "bicriteria"
    statement = "‖A − Ã‖ ≤ (1 + eps)‖A − A_k‖, and Ã has rank at most √(k · size)"

    def truncate(self, factors: Factors) -> Factors:
        return factors

    def lower_bound(self, extents: Sequence[Extent]) -> None:
        """The theorems bound only answers of rank k."""


_ONLY_NOISE = (
    "the factors fit the data no better than zero does: either it has no strong factors, "
    "or eps must be lower (size higher) to find them"
)
