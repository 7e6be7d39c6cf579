"""Low rank from the matrix's own columns: Sarlós 2006, the remark after Theorem 14."""

import math

import numpy as np

from sketchd import Answer, Keys, Passes
from sketchd.toolkit import derive, uniforms
from sketchd_plugins.low_rank.factors import Factors, Keyed
from sketchd_plugins.low_rank.multiply import multiply
from sketchd_plugins.low_rank.problem import LowRankParams
from sketchd_plugins.low_rank.two_pass import RowSpan


class Columns(RowSpan[LowRankParams]):
    """k factors within (1 + eps) of the best, mixed from `size` real columns, in four passes.

    >>> import sketchd
    >>> matrix = np.diag([1] * 200 + [50])
    >>> result = sketchd.solve("low_rank", matrix, method="columns", k=1).result
    >>> result["columns"][0], result["singular_values"].round(6).tolist()
    ('200', [50.0])
    """

    method = "columns"
    statement = "‖A − Ã‖ ≤ (1 + eps)‖A − A_k‖, and Ã has rank at most k in the span of `columns`"
    projections = 1.35

    @property
    def passes(self) -> int:
        return 4

    def excess(self, size: int) -> float:
        # If each factor has columns of its own, the sample must hit all k sets of them.
        if size < self.k * math.log(2 * self.k / self.params.delta):
            return math.inf
        return 1.35 * self.span_excess(size)

    def project(self, g: Keyed) -> Passes:
        rough = Factors.of((yield from multiply(g)), g, self.k)
        chosen = self.sample(rough.v)
        columns = yield from multiply(Keyed(chosen, np.eye(len(chosen))))
        factors, error = yield from self.best_in_span(columns.basis(), transposed=True)
        # Keys that the chosen columns miss are still in the data.
        factors = Factors(factors.u.over(rough.u.keys), factors.values, factors.v.over(g.keys))
        is_whole = len(chosen) == len(g.keys)
        answer = self.answer(factors, error, floor=0.0 if is_whole else None)
        answer.result["columns"] = chosen.names()
        return answer

    def sample(self, v: Keyed) -> Keys:
        """Draw without replacement by leverage, the squared row lengths of V. Highest first."""
        leverage = np.sum(v.rows**2, axis=1)
        clocks = -np.log(uniforms(derive(self.seed, "sample"), v.keys.ids, 1)[:, 0])
        drawn = np.sort(np.argsort(-leverage / clocks, kind="stable")[: self.size])
        return v.keys[drawn[np.argsort(-leverage[drawn].round(12), kind="stable")]]

    def answer(
        self, factors: Factors, error: float | None, *warnings: str, floor: float | None = None
    ) -> Answer:
        answer = super().answer(factors, error, *warnings, floor=floor)
        answer.result["columns"] = []
        return answer
