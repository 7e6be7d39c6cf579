"""‖A‖_p of a sparse matrix, from a sample of its rows."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from sketchd import Answer, Guarantee, SparseMatrix, UpdateBatch
from sketchd.toolkit import ARITHMETIC, Floats, derive, enclosing, uniforms
from sketchd_plugins.schatten import from_entries, unseen
from sketchd_plugins.schatten.cycles import Sample, cycle_sum, whole_power
from sketchd_plugins.schatten.entries import COL_BITS, ROW_BITS, Entries, shares
from sketchd_plugins.schatten.heavy import DIGIT_BITS, GAINS, HeavyTables, steps
from sketchd_plugins.schatten.peeling import HASHES, LOAD, PeelingTables
from sketchd_plugins.schatten.problem import Schatten

#: The constant in the paper's T = Θ(n^(1−2/p)), in counters.
OVERSAMPLING = 14
#: Entries this far below the largest are rounding, or too small to count.
NEGLIGIBLE = 1e-7
#: A row or a column with more entries than this is not sparse.
MAX_LINE = 64

NOT_SPARSE = (
    f"the matrix is not sparse: a row or a column has over {MAX_LINE} entries, so the guarantee "
    'may not hold. Use method = "bilinear"'
)
TOO_SMALL = (
    "the sample is too small to be sure of eps on this matrix: rely on low and high. Raise {}, "
    'or use method = "bilinear" if the matrix is not sparse'
)
HIDDEN = (
    "the sample cannot rule out a hidden block of like rows, which could raise the norm above "
    'high, to {:.3g}. If the data may hold one, use method = "bilinear"'
)
NO_ROWS = (
    'no row could be recovered. Raise {}, or use method = "bilinear" if the matrix is not '
    "sparse. If high is tiny, only rounding from deletions is left"
)


class SampledSchatten(Schatten):
    """`value` is within (1 ± eps)‖A‖_p for a sparse matrix, in about n^(1−2/p) log n numbers.

    Li and Woodruff 2016, Algorithm 1 and Theorem 7. A hash puts each row on one level: half of
    them on the first, a quarter on the next, and so on. A level gives back its entries above a
    threshold that falls as levels get emptier, so an entry is drawn with a known chance, about
    in proportion to its square. The estimate is the weighted sum over cycles among those drawn.

    >>> import sketchd
    >>> from scipy import sparse
    >>> matrix = sparse.eye_array(160_000)
    >>> result = sketchd.solve("schatten", matrix, method="sample", p=4, n=160_000).result
    >>> round(result["value"])
    20
    """

    method = "sample"
    parts = ("cells", "counters", "row_sums")
    example: ClassVar[dict[str, Any]] = {"n": 100}

    def setup(self) -> None:
        n = self.params.n
        # At 16n, the sketch holds a sparse matrix whole.
        self.size = self.params.size or min(self._size_for(self.precision), max(16 * n, 1024))
        self.peeling, self.heavy = _tables(self.seed, self.size, n)
        self.depth = len(self.peeling.bounds) - 1
        buckets = math.ceil(self.heavy.width / unseen.ROWS_PER_BUCKET)
        shapes = self.peeling.shape, self.heavy.shape, (buckets, unseen.SUMS)
        self.require_room(sum(map(math.prod, shapes)))
        self.cells, self.counters, self.row_sums = map(np.zeros, shapes)

    def update(self, batch: UpdateBatch) -> None:
        entries = Entries.of(batch, self.seed, self.depth)
        self.peeling.add(self.cells, entries)
        self.heavy.add(self.counters, entries)
        self._add_row_sums(self.row_sums, entries)

    def estimate(self) -> Answer:
        p, unit = self.params.p, float(np.abs(self.cells).max())
        if unit == 0:
            return Answer(self.norms(0, 0, 0, 0))
        sample = self._draw(unit)
        if sample.whole and (exact := whole_power(sample, p)) is not None:
            # Exact, unless two rows share a fingerprint.
            slack = 1 + unseen.blur(sample.entries, p, 2**ROW_BITS) / self.params.delta + 1e-9
            return Answer(self.norms(unit, exact, exact / slack, exact * slack))
        dense = _looks_dense(sample)
        sample = sample.thinned(p, derive(self.seed, "thinning"))
        outside = self._energies_outside(sample, unit)
        if not len(sample.entries):
            bounds = {"low": 0.0, "high": 2 * unit * math.sqrt(outside.sum())}
            return Answer({"value": None, **bounds}, [NO_ROWS.format(self.knob)])
        return self._weigh(sample, outside, unit, dense)

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        (matrix,) = matrices
        value = from_entries.schatten_norm(matrix, self.params.p)
        return Answer(enclosing(value, 10 * ARITHMETIC * matrix.norm() + matrix.rounding))

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        return from_entries.is_quick(matrices[0], self.params.p)

    def guarantee(self) -> Guarantee:
        eps = self.params.eps
        if self.params.size:
            from scipy.optimize import brentq

            eps = self.eps_at(brentq(lambda x: self._size_for(x) - self.size, 0, self.size))
        statement = (
            f"value is within (1 ± eps)‖A‖_p if A has at most {self.params.n:,} rows, "
            "with a few entries in each row and column, and there is no warning"
        )
        return Guarantee(statement, eps, self.params.delta, "calibrated")

    def _size_for(self, precision: float) -> int:
        """Cycles through p/2 different rows are the rarest; those within one row the commonest."""
        q = self.params.p // 2
        draws = (precision / 2) ** 2
        rarest = math.pow(draws, 1 / q) * math.pow(self.params.n, 1 - 1 / q)
        return math.ceil(OVERSAMPLING * (rarest + draws))

    def _draw(self, unit: float) -> Sample:
        """Steps 10 to 18: the sampled entries of A / unit."""
        cells = self.cells / unit
        levels = [self.peeling.recover(cells, level, NEGLIGIBLE) for level in range(self.depth)]
        exact = Entries.concatenate(found for found in levels if found is not None)
        crowded = np.flatnonzero([found is None for found in levels])
        if not len(crowded):
            return Sample(exact, np.ones(len(exact)), np.zeros(len(exact)), whole=True)

        counters, found = self.counters / unit, []
        thresholds = np.zeros((self.depth, len(GAINS)))
        self.heavy.add(counters, -exact)
        tables = np.minimum(crowded, self.heavy.tables - 1)
        for table in np.unique(tables):
            served = crowded[tables == table]
            entries, thresholds[served] = self.heavy.recover(counters, served[0], NEGLIGIBLE)
            found.append(entries)
        entries = self.heavy.join(Entries.concatenate(found), exact)
        return self._with_chances(entries, thresholds)

    def _with_chances(self, entries: Entries, thresholds: Floats) -> Sample:
        """An entry's chance is the share of the rows in which it would have been recovered."""
        from scipy.special import ndtri

        own = thresholds[entries.levels, steps(entries.rows)]
        # Near a threshold, noise decides. So give each entry the noise it would have had there.
        luck = ndtri(uniforms(derive(self.seed, "luck"), entries.codes, 1)[:, 0])
        sizes = np.abs(entries.values)
        sizes += luck * self.heavy.fuzz * np.sqrt((sizes**2 - own**2).clip(0))
        order = np.argsort(thresholds, axis=None)
        reach = np.cumsum(shares(self.depth)[order // len(GAINS)]) / len(GAINS)
        passed = np.searchsorted(thresholds.ravel()[order], np.maximum(sizes, own), side="right")
        share = float(shares(self.depth) @ (thresholds == 0).all(axis=1))
        return Sample(entries, reach[passed - 1], (self.heavy.fuzz * own) ** 2, share=share)

    def _weigh(self, sample: Sample, outside: Floats, unit: float, dense: bool) -> Answer:
        """Step 19, with bounds from the sample's variance and from what it may have missed."""
        p = self.params.p
        power, variance = cycle_sum(sample, p)
        blur = unseen.blur(sample.entries[sample.noise > 0], p, self.heavy.width)
        margin = math.hypot(self.deviations * math.sqrt(variance), power * blur)
        # The rows in hand prove this much, whatever their weights.
        energies = np.bincount(sample.rows, sample.entries.values**2)
        floor = float(np.sum(energies ** (p // 2)))
        power = max(power, floor)
        low = max(power - margin, floor * (1 - margin / power), 0)
        shown, hidden = (outside.sum(), 0) if dense else unseen.missed_row(outside, sample)
        above = margin + unseen.missed_cycles(sample, p, self.params.delta) + shown ** (p // 2)
        # A block faint enough to hide may be drawn in part, and then the rest adds more to it.
        part = energies[energies <= hidden].max(initial=0)
        joined = (part + hidden) ** (p // 2) - part ** (p // 2)
        result = self.norms(unit, power, low, power + math.hypot(above, joined))
        if dense:
            return Answer(result, [NOT_SPARSE])
        # Silent only if every norm in the interval is within eps, so a silent miss is as rare as
        # a wrong interval.
        eps = self.expected_eps
        assured = (1 - eps) * result["high"] <= result["value"] <= (1 + eps) * result["low"]
        warnings = [] if assured else [TOO_SMALL.format(self.knob)]
        block = unseen.hidden_block(outside, sample, self.params.delta)
        worst = unit * (power + block ** (p // 2)) ** (1 / p)
        if p > 2 and (1 - eps) * worst > result["value"]:
            warnings.append(HIDDEN.format(worst))
        return Answer(result, warnings)

    def _add_row_sums(self, row_sums: Floats, entries: Entries) -> None:
        seed = derive(self.seed, "row sums")
        unseen.add_row_sums(row_sums, seed, *self.heavy.coarse(entries), entries.values)

    def _energies_outside(self, sample: Sample, unit: float) -> Floats:
        row_sums = self.row_sums / unit
        self._add_row_sums(row_sums, -sample.entries)
        return np.asarray(np.mean(row_sums**2, axis=1))


def _tables(seed: int, size: int, n: int) -> tuple[PeelingTables, HeavyTables]:
    """The levels for n rows. Memory goes to where a sparse matrix of that size needs it."""
    width = max(math.ceil(size / len(GAINS)) * len(GAINS), 64)
    third = width * 2 // 9
    # With 1 to 11 entries a row, one of the four levels from this one on is the first to peel.
    # Earlier levels peel when the matrix is smaller than planned, later ones when it is larger.
    first = max(0, round(math.log2(n / (LOAD * HASHES * third))))
    shrink = [min(first - level, 3) for level in range(first)] + [0] * 4 + [1, 2, 3] + [4] * 7
    bounds = np.cumsum([0] + [HASHES * max(third >> bits, 16) for bits in shrink])
    digits = min(max(5, math.ceil(math.log2(2 * n) / DIGIT_BITS)), COL_BITS // DIGIT_BITS)
    heavy = HeavyTables(derive(seed, "heavy"), max(first, 1), width, digits)
    return PeelingTables(derive(seed, "peeling"), bounds), heavy


def _looks_dense(sample: Sample) -> bool:
    # A column's length is estimated from the rows drawn, so a few of them prove nothing.
    drawn, lengths = np.bincount(sample.cols), np.bincount(sample.cols, 1 / sample.chances)
    return bool(np.append(np.bincount(sample.rows), lengths[drawn > 8]).max(initial=0) > MAX_LINE)
