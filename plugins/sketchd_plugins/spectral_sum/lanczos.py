"""Stochastic Lanczos quadrature over a stream that is read again for each product.

Li and Woodruff 2016 prove that one pass needs space nearly linear in the keys for these sums,
and know no way short of storing the matrix. With replay, linear space is enough.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from sketchd import (
    Answer,
    ConfigError,
    Extent,
    Guarantee,
    LinearSketch,
    LowerBound,
    MultiPass,
    Passes,
    Reading,
    Shape,
    SparseMatrix,
    UpdateBatch,
)
from sketchd.toolkit import (
    EXACT_WORK,
    DenseSigns,
    Floats,
    KeyedTable,
    derive,
    triangular_factor,
    words,
)
from sketchd_plugins.spectral_sum.functions import Function, SumParams
from sketchd_plugins.spectral_sum.krylov import ROUNDING, BlockLanczos, Rules
from sketchd_plugins.spectral_sum.quadrature import largest_sum, trace
from sketchd_plugins.spectral_sum.replayed import ReplayedMatrix

_WEIGHT_BITS = 20
# Rules can agree by chance at a corner of the function, but seldom for this many steps.
_STEPS_AT_A_CORNER = 3
_CANCELLED = (
    "the data cancelled to within rounding, and is taken as zero: either all of it was deleted, "
    "or far larger values were, and hid the rest. Rebuild the sketch without them"
)

#: (low, value, high), and the passes that they took.
Outcome = tuple[Floats, int]


class LanczosSum(MultiPass[SumParams], LinearSketch[SumParams]):
    """`value` is within (1 ± eps) of Σ f(σ), in as many passes as the spectrum needs.

    The live pass only notes which keys have a nonzero line. Each two further passes are one step
    of block Lanczos from `size` random sign vectors, until `low` and `high` are within eps.

    >>> import sketchd
    >>> matrix = np.diag(np.arange(1.0, 201))
    >>> result = sketchd.solve("spectral_sum", matrix, method="lanczos", eps=0.05).result
    >>> result["low"] < 20100 < result["high"], result["passes"]
    (True, 7)
    """

    plugin = "spectral_sum"
    method = "lanczos"
    params_type = SumParams
    labels = {
        "value": "Combined strength of the patterns",
        "passes": None,
    }
    accepts = frozenset(Shape) - {Shape.VECTOR}
    parts = ("rows", "cols")
    example: ClassVar[dict[str, Any]] = {"size": 8}

    def setup(self) -> None:
        params = self.params
        self.function = Function(params)
        # At worst, with `size` equal singular values, the standard error is under 1.75/size.
        spread = 1.75 * ndtri(1 - params.delta / 4) / min(self.function.p, 1)
        fewest = (params.k or 0) + 4
        self.size = params.size or max(math.ceil(spread / params.eps), fewest)
        if self.size < fewest:
            raise ConfigError(f"size: must be at least {fewest}")
        self.eps = float(spread / self.size) if params.size and not params.k else params.eps
        self.rows, self.cols = KeyedTable(1), KeyedTable(1)

    def update(self, batch: UpdateBatch) -> None:
        # A line's sum with random integer weights is zero once the line is, and hardly otherwise.
        seed = derive(self.seed, "weights")
        for table, lines in ((self.rows, batch), (self.cols, batch.transposed())):
            weights = (words(seed, lines.cols.ids) >> np.uint64(64 - _WEIGHT_BITS)) + 1.0
            table.add(lines.rows, (lines.values * weights)[:, None])

    @property
    def passes(self) -> int:
        return self.params.passes

    def replay(self) -> Passes:
        (rows, sums), (cols, _) = self.rows.items(), self.cols.items()
        if not (len(rows) or len(cols)):
            return self._answer(np.zeros(3), 1)
        if not (len(rows) and len(cols)):
            # No matrix has rows and no columns, so one side's sums are rounding.
            return Answer({"value": 0.0, "low": 0.0, "high": None, "passes": 1}, [_CANCELLED])
        matrix = ReplayedMatrix(rows, cols, unit=float(np.abs(sums).max()) / 2**_WEIGHT_BITS)
        method = self._exactly if len(matrix.short) <= self.size else self._by_lanczos
        return self._answer(*(yield from method(matrix)))

    def _exactly(self, matrix: ReplayedMatrix) -> Reading[Outcome]:
        """A matrix this narrow takes no more room than the probes would."""
        whole = yield from matrix.spread(np.eye(len(matrix.short)))
        values = np.linalg.svd(whole, compute_uv=False) * matrix.unit
        return self._sum(values, ROUNDING * max(values[0], matrix.gross / 10)), 2

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        (matrix,) = matrices
        if not matrix.nnz:
            return self._answer(np.zeros(3), 1)
        tall = matrix.csr() if matrix.shape[0] >= matrix.shape[1] else matrix.csr().T.tocsr()
        values = np.asarray(np.linalg.svd(triangular_factor(tall), compute_uv=False), np.float64)
        bounds = self._sum(values, ROUNDING * values[0] + matrix.rounding)
        return self._answer(bounds * [1 - 1e-12, 1, 1 + 1e-12], 1)

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        short, long = sorted(matrices[0].shape)
        return (long + 2 * short) * short**2 <= EXACT_WORK

    def _sum(self, values: Floats, floor: float) -> Floats:
        """(low, value, high) from all the singular values, each known to within `floor`."""
        values = values[: self.params.k]
        largest, seen = max(values[0], floor), values * (values > floor)
        choices = [np.maximum(seen - floor, 0), seen, values + floor]
        totals = np.array([self.function.terms(choice, largest).sum() for choice in choices])
        return self.function.finish(totals, largest)

    def _by_lanczos(self, matrix: ReplayedMatrix) -> Reading[Outcome]:
        probes = DenseSigns(derive(self.seed, "probes"), self.size).matrix(matrix.short.keys)
        cut = self.size if self.params.k else self.size // 2
        halves = [slice(0, cut), slice(cut, self.size)][: 1 if self.params.k else 2]
        runs = [BlockLanczos(probes, half) for half in halves]
        recent: deque[list[Rules]] = deque(
            maxlen=_STEPS_AT_A_CORNER if self.function.has_corner else 1
        )
        fewest, most = self._fewest_steps(len(probes)), (self.passes - 1) // 2
        for step in range(1, most + 1):
            product = yield from matrix.gram(np.hstack([run.block for run in runs]))
            parts = np.hsplit(product, [runs[0].block.shape[1]])
            for run, part in zip(runs, parts, strict=False):
                run.extend(part)
            if exhausted := all(run.exhausted for run in runs):
                recent.clear()
            recent.append([run.rules() for run in runs])
            bounds = self._bounds(matrix, recent, halves)
            if exhausted or (step >= fewest and self._within_eps(bounds)):
                break
        else:
            if most < fewest:
                # Too few steps to trust the rules from above.
                bounds[2] = math.inf
        return bounds, 1 + 2 * step

    def _fewest_steps(self, keys: int) -> int:
        steps = _STEPS_AT_A_CORNER if self.function.has_corner else 1
        if not self.function.needs_largest:
            return steps
        # The Chebyshev degree that lifts a value (1 + eps) times the rest above a random start.
        degree = math.log(4 * math.sqrt(2 * keys / self.size)) / math.sqrt(8 * self.eps)
        return max(steps, math.ceil(degree))

    def _bounds(
        self, matrix: ReplayedMatrix, recent: Sequence[list[Rules]], halves: list[slice]
    ) -> Floats:
        found = matrix.unit * max(run.radau.values.max(initial=0) for run in recent[-1])
        scale = max(found, matrix.gross / 10)
        floor = max(math.sqrt(ROUNDING * found) * math.sqrt(scale), ROUNDING * scale)
        largest = max(found, floor)
        unscaled = partial(self.function.terms, largest=largest)

        def terms(values: Floats) -> Floats:
            values = values * matrix.unit
            return unscaled(values * (values > floor))

        if self.params.k:
            totals = largest_sum(recent[-1][0], self.params.k, terms)
        else:
            totals = trace(recent, halves, terms, self.params.delta)
            if self.function.needs_largest:
                totals[2] += min(np.ptp(largest_sum(run, 1, terms)) for run in recent[-1])
        # Any singular value could be just under the floor.
        totals[2] += (self.params.k or len(matrix.short)) * unscaled(np.array([floor]))[0]
        return self.function.finish(totals, largest) * [1 - 1e-9, 1, 1 + 1e-9]

    def _within_eps(self, bounds: Floats) -> bool:
        low, value, high = bounds
        return bool(high / (1 + self.eps) <= value <= low * (1 + self.eps))

    def _answer(self, bounds: Floats, passes: int) -> Answer:
        low, value, high = (float(bound) if np.isfinite(bound) else None for bound in bounds)
        warnings = []
        if value is None:
            warnings.append("the norm is too large for a floating-point number; raise p")
        elif not self._within_eps(bounds):
            fix = (
                "raise passes"
                if passes + 2 > self.passes
                else "rounding hides the small singular values, or size is too low"
            )
            warnings.append(f"low and high are not within eps after {passes} passes: {fix}")
        return Answer({"value": value, "low": low, "high": high, "passes": passes}, warnings)

    def guarantee(self) -> Guarantee:
        statement = "value is within (1 ± eps) of the true one, unless a warning says otherwise"
        return Guarantee(statement, self.eps, self.params.delta, "calibrated")

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.rows.planned_bytes(extents[0].rows + extents[0].cols)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        short, long = sorted((extents[0].rows, extents[0].cols))
        width = min(self.size, short)
        # The Krylov basis gains a block at each step, until each half spans the short side.
        basis = min((self.passes - 1) // 2 * width, 2 * short) if short > self.size else 0
        numbers = long * width + short * (basis + 4 * width) + 2 * basis**2
        return 8 * numbers + self.planned_parts(extents)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        if self.function.p % 2 == 0:
            return None
        bits = min(extents[0].rows, extents[0].cols)
        source = "Li and Woodruff 2016, Theorem 1 and Section 7"
        return LowerBound(math.ceil(bits / 8), "nearly n bits in one pass, as ε → 0", source)
