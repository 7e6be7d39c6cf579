"""The best of several estimates of a product or a chain, chosen by measuring their errors."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sketchd import Answer, Extent, LowerBound, MultiPass, Passes, UpdateBatch
from sketchd.toolkit import KeyedTable
from sketchd_plugins.product.base import PROBES, Product, ProductParams
from sketchd_plugins.product.dense import add_product
from sketchd_plugins.product.factors import Factors, norm
from sketchd_plugins.product.search import FIELDS

# A measured error says nothing below the rounding in the product itself.
_ROUNDING = 1e-14


class VerifiedProduct(MultiPass[ProductParams], Product):
    """AᵀB, or a chain AᵀBC…, with its `error` measured by reading the data again.

    Sarlós 2006, Algorithm 1, Lemma 8 and Appendix B.1. The true product's transpose is applied to
    a few sign vectors Q, one matrix in each pass, and the candidate that agrees best is kept.

    >>> import numpy as np, sketchd
    >>> a, b, c = np.ones((100, 2)), np.ones((100, 3)), np.ones((3, 1))
    >>> result = sketchd.solve("product", a, b, c, method="verified").result
    >>> bool(np.linalg.norm(result["matrix"] - a.T @ b @ c) <= result["error_bound"] < 100)
    True
    """

    method = "verified"
    arity = (2, None)
    parts = ("left", "right", "probed")
    statement = "the estimate is within eps‖A‖‖B‖ of AᵀB, where B is the rest of the chain"

    @property
    def passes(self) -> int:
        return len(self.inputs)

    def create_parts(self) -> None:
        super().create_parts()
        self.probed = KeyedTable(PROBES)

    def count_copies(self) -> int:
        return max(2, math.ceil(-math.log(self.params.delta)))

    def tail(self) -> float:
        # One good copy is enough. Yet each must be wider than 2 / eps², as the cap ensures:
        # on a large matrix all copies have about the same error, so choosing gains nothing.
        return min(float((self.params.delta / 2) ** (1 / self.copies)), 0.3) / 2

    def update(self, batch: UpdateBatch) -> None:
        if batch.input < 2:
            super().update(batch)
        if batch.input == 0:
            self.probes.project_rows(batch.transposed(), self.probed)

    def replay(self) -> Passes:
        # AQ becomes BᵀAQ, CᵀBᵀAQ, and so on. BᵀS starts one matrix ahead, and ends a pass sooner.
        truth, right = self.probed, self.right
        for position in range(1, len(self.inputs)):
            source, truth = truth, KeyedTable(PROBES)
            steps = {position: (source, truth)}
            if position + 1 < len(self.inputs):
                source, right = right, KeyedTable(self.size)
                steps[position + 1] = (source, right)
            yield partial(_multiply, steps)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.choose(right, truth)

    def choose(self, right: KeyedTable, truth: KeyedTable) -> Answer:
        from scipy.special import chdtri

        mean = Factors(*self.left.items(), *right.items(), self.signs.scale**2)
        if not math.isfinite(norm(mean.left) * norm(mean.right) * len(mean.rows) * PROBES):
            nothing = dict.fromkeys(("top", "error_bound", *FIELDS, "error"))
            return Answer(nothing, ["the product overflows a float; scale the inputs down"])
        candidates = mean.split(self.copies)
        keys, exact = truth.items()
        errors = []
        for candidate in candidates:
            gap = KeyedTable(PROBES)
            gap.add(keys, exact * self.probes.scale)
            gap.add(candidate.cols, -candidate.probe(self.probes))
            errors.append(norm(gap.items()[1]))
        error = min(errors)
        # The smallest measurement is the likeliest to be too small, so the copies share delta.
        lowest = chdtri(PROBES, 1 - self.params.delta / self.copies) / PROBES
        bound = error / math.sqrt(lowest) + _ROUNDING * norm(exact) * self.probes.scale
        answer = self.report(candidates[errors.index(error)], bound, [])
        return Answer(answer.result | {"error": error}, answer.warnings, answer.axes)

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return super().planned_parts(extents) + self.probed.planned_bytes(extents[0].rows)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        """A pass reads the tables of one matrix's columns, and fills those of the next."""
        probed = [self.probed.planned_bytes(extent.cols) for extent in extents[1:]]
        sketched = [self.right.planned_bytes(extent.cols) for extent in extents[2:]]
        # Choosing a candidate takes a copy of both factors, and a table for its error.
        choosing = 2 * self.left.planned_bytes(extents[0].cols + extents[-1].cols) + 2 * probed[-1]
        return sum(sorted(probed)[-2:]) + sum(sorted(sketched)[-2:]) + choosing

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        return None  # The theorems are about one pass.


def _multiply(steps: dict[int, tuple[KeyedTable, KeyedTable]], batch: UpdateBatch) -> None:
    """Add the batch's transpose times one table to another, if its input has a step."""
    if batch.input in steps:
        source, target = steps[batch.input]
        add_product(batch, source.get, target)
