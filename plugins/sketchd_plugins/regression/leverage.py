"""Least squares on real rows, sampled by their leverage. Sarlós 2006, Claim 13."""

import math
from collections.abc import Sequence

import numpy as np

from sketchd import Extent, Keys, MultiPass, Passes, Reading, Shape
from sketchd.toolkit import Floats, Gaussian, KeyedTable, Projection, SparseSigns, derive, uniforms
from sketchd_plugins.regression.error_law import excess, norm_bounds, size_for
from sketchd_plugins.regression.params import RegressionParams
from sketchd_plugins.regression.products import RowProducts, products_memory, with_products
from sketchd_plugins.regression.sketched import NearLeastResidual, Sketched
from sketchd_plugins.regression.solver import Fit

#: A row's leverage is estimated from this many random directions in the column space.
PROBES = 6
#: The share of the sample that goes to rows with large residuals.
RESIDUAL_SHARE = 0.25
#: A sample needs this many times the rows of a dense sketch.
OVERSAMPLING = 1.5


class Leverage(MultiPass[RegressionParams], NearLeastResidual):
    """The residual is within 1 + eps of the least, from `size` real rows picked by a replay.

    The live sketch need only be good enough to estimate leverages, so it does not grow as eps
    shrinks.

    >>> import sketchd
    >>> rows = [[1, 3], [2, 6], [5, 15]]
    >>> result = sketchd.solve("regression", rows, method="leverage", target=1).result
    >>> round(result["coefficients"]["0"], 6)
    3.0
    """

    method = "leverage"

    def sized_for_eps(self) -> int:
        rows = size_for(self.params.eps, self.unknowns, self.delta / 4)
        return math.ceil(OVERSAMPLING * max(rows, self._rows_to_cover(self.unknowns)))

    def _rows_to_cover(self, rank: float) -> float:
        """The claim's d log d: with fewer, the sample may miss a direction of the column space."""
        return rank * math.log(max(rank, 1) / self.delta)

    def eps_at(self, rank: float) -> float:
        rows = max(int(self.size / OVERSAMPLING), math.ceil(rank) + 1)
        sampled = excess(rows, rank, self.delta / 4)
        if rows + 1 >= self._rows_to_cover(rank):
            return sampled
        # A direction that the sample misses keeps the live sketch's answer.
        return max(sampled, excess(self.projector.size, rank, self.delta / 4))

    def projection(self, seed: int) -> Projection:
        return SparseSigns(seed, 4 * self.unknowns + 128, nonzeros=8)

    @property
    def passes(self) -> int:
        return 2 if self.inputs[0].shape is Shape.ROWS else 3

    def replay(self) -> Passes:
        sketched = self.sketched()
        model, fit, warnings = sketched.model, sketched.fit, sketched.warnings
        if fit is None:
            return model.no_answer(warnings, ("low", "high"))

        sample = yield from self._sample(self._score_weights(sketched, fit), fit)
        solution = _solve(sample, fit)

        eps = self.eps_at(fit.freedom)
        if fit.freedom > self.unknowns and eps > (self.guarantee().eps or 0):
            warnings.append(self.outgrown(model, f"eps is now {eps:.2g}"))
        # The live sketch judges a solution that was not fitted to it.
        residuals, slack = sketched.residuals(solution), sketched.slack(solution)
        below, _ = norm_bounds(self.projector.size, fit.freedom, self.delta / 4)
        _, above = norm_bounds(self.projector.size, 0, self.delta / 4)
        least = sketched.residuals(fit.solution) * below - slack
        return model.answer(
            solution,
            residuals,
            warnings,
            low=model.lengths(least.clip(0, residuals)),
            high=model.lengths(residuals * above + slack),
        )

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        extent, width = extents[0], PROBES + len(self.params.targets)
        # The sample, and the copies that solving it makes.
        sample = 4 * KeyedTable(extent.cols).planned_bytes(min(self.size, extent.rows))
        return self.fit_memory(extents) + products_memory(self.inputs[0], extent, width) + sample

    def _score_weights(self, sketched: Sketched, fit: Fit) -> Floats:
        """W such that the squared lengths of the rows of MW are the claim's probabilities."""
        rank, count = fit.whitener.shape[1], fit.solution.shape[1]
        directions = Gaussian(derive(self.seed, "probes"), PROBES).matrix(Keys.of(range(rank)))
        directions = np.linalg.qr(directions)[0]
        # Columns that are orthonormal in the sketch are longer in the data.
        shrink = 1 - fit.freedom / self.projector.size
        mass = max(np.sum((fit.basis @ directions) ** 2) / shrink, 1e-30)
        leverage = fit.whitener @ directions * math.sqrt((1 - RESIDUAL_SHARE) / mass)

        norms = sketched.residuals(fit.solution) / shrink + sketched.slack(fit.solution)
        residual = fit.model.combination(fit.solution) / norms * math.sqrt(RESIDUAL_SHARE / count)
        return np.hstack([np.pad(leverage, ((0, count), (0, 0))), residual])

    def _sample(self, weights: Floats, fit: Fit) -> Reading[Floats]:
        """Each row with chance p = min(1, size × its score), divided by √p."""
        sample, seed = KeyedTable(len(weights)), derive(self.seed, "sample")

        def keep(part: RowProducts) -> None:
            # The coin belongs to the key, so a row's corrections and retraction share its fate.
            chances = np.minimum(1, self.size * np.sum(part.products**2, axis=1))
            kept = (uniforms(seed, part.ids, 1)[:, 0] < chances)[part.lines]
            lines = part.lines[kept]
            rows, slots = sample.locate(Keys.of(part.ids[lines]))
            values = part.values[kept] / np.sqrt(chances[lines])
            np.add.at(rows, (slots, part.columns[kept]), values)

        yield from with_products(fit.model, weights, self.inputs[0].shape is Shape.ROWS, keep)
        return sample.items()[1]


def _solve(sample: Floats, fit: Fit) -> Floats:
    """Solve on the sample, for a correction to the sketch's solution in its whitened basis."""
    model = fit.model
    damping = np.eye(model.unknowns, len(model.names)) * model.penalty[:, None]
    rows = np.vstack([sample, damping])
    design = rows[:, : model.unknowns] @ fit.whitener
    left, values, right = np.linalg.svd(design, full_matrices=False)
    # The singular values would all be near one, had the sample met every direction.
    met = values > 0.1
    along = left[:, met].T @ (rows @ model.combination(fit.solution)) / values[met, None]
    return np.asarray(fit.solution + fit.whitener @ (right[met].T @ along))
