"""A CountSketch whose heavy entries can be found without a list of the keys.

A key is hashed to a *line*: its bucket in row r is `(start + r * slope) % width`. Two lines meet
in one row at most, and buckets in two rows fix a line, so pairs of large buckets lead to every
heavy line. Keys that share a line are given random signs, which makes them noise like any other.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.api.keys import Keys
from sketchd.hashing import derive, hash64
from sketchd.native import Floats, Ints, kernel, leaf, select

U = np.uint64
ROWS = 7
#: A line is heavy if it is large, and of one sign, in all but this many rows.
_MISSES = 2
_ROUNDS = 8
_TINY = 5e-324


@dataclass(frozen=True)
class HeavyLines:
    """Lines and their amounts, heaviest first.

    Each amount is within `error` of the truth, and no line heavier than `floor` is missing.
    """

    lines: Ints
    amounts: Floats
    error: float
    floor: float


class CountSketch:
    """Reads and writes a table of 7 rows and about `size` buckets, which the caller keeps.

    >>> sketch = CountSketch(seed=1, size=500)
    >>> table, (lines, signs) = sketch.empty(), sketch.locate(Keys.of(["a", "b"]))
    >>> sketch.add(table, lines, signs * [3.0, -8.0])
    >>> abs(sketch.heavy(table, k=2, delta=0.05).amounts).tolist()
    [8.0, 3.0]
    """

    def __init__(self, seed: int, size: int) -> None:
        # Lines would meet twice if the width shared a factor with a distance between rows.
        self.width = next(w for w in range(max(size, ROWS), size + 2 * ROWS) if math.gcd(w, 30) < 2)
        self._line_seed, self._sign_seed = derive(seed, "lines"), derive(seed, "signs")
        self.shape = ROWS, self.width

    def empty(self) -> Floats:
        return np.zeros(self.shape)

    def locate(self, keys: Keys) -> tuple[Ints, Floats]:
        """Each key's line, below `width ** 2`, and the sign that turns its value into an amount."""
        return _locate(self._line_seed, keys.ids, self.width)

    def add(self, table: Floats, lines: Ints, amounts: Floats) -> None:
        if table.shape != (ROWS, self.width) or len(lines) != len(amounts):
            raise ValueError("the table or the amounts have the wrong shape")
        _add(table, self._sign_seed, lines, amounts)

    def read(self, table: Floats, lines: Ints) -> Floats:
        """Each line's amount: the median of its buckets."""
        if table.shape != (ROWS, self.width):
            raise ValueError("the table has the wrong shape")
        return _read_lines(table, self._sign_seed, lines)

    def error(self, table: Floats, count: int, delta: float) -> float:
        """What this table's contents may add to the readings of `count` other lines."""
        # A median is off only if four rows are.
        return _noise(np.abs(table), 4, delta / (4 * max(count, 1)))

    def heavy(self, table: Floats, k: int, delta: float) -> HeavyLines:
        """Peel off the lines that stand out. The bounds hold for k of them, but for `delta`."""
        rest, lines, amounts = table.copy(), np.zeros(0, np.int64), np.zeros(0)
        # With this many large buckets in each row, about one line passes by chance.
        count = max(round(0.9 * self.width**0.6), min(3 * k // 2, self.width // 16))
        plenty = 2 * k + 128
        for _ in range(_ROUNDS):
            sizes = np.abs(rest)
            large = np.argpartition(sizes, -count)[:, -count:]
            level = float(np.take_along_axis(sizes, large, 1).min(1).max())
            new, parts = self._peel(rest, large.copy(), max(level, _TINY))
            lines, positions = np.unique(np.append(lines, new), return_inverse=True)
            amounts = np.bincount(positions, np.append(amounts, parts)).astype(np.float64)
            _refine(rest, self._sign_seed, lines, amounts)
            # A line is missed only if three rows hide it.
            floor = level + _noise(sizes, _MISSES + 1, delta / (2 * max(k, 1)))
            if not len(new) or len(lines) > self.width / 8 or (abs(amounts) > floor).sum() > plenty:
                break
        error = self.error(rest, max(k, len(lines)), delta)
        order = np.argsort(-np.abs(amounts), kind="stable")[: np.count_nonzero(amounts)]
        return HeavyLines(lines[order], amounts[order], error, floor)

    def _peel(self, rest: Floats, large: Ints, level: float) -> tuple[Ints, Floats]:
        # A false line borrows the buckets of true ones, and is gone once those are subtracted.
        lines, supports = _search(rest, self._sign_seed, large, level)
        lines = lines[np.lexsort((lines, -supports))]
        amounts = _subtract(rest, self._sign_seed, lines, level)
        return lines[amounts != 0], amounts[amounts != 0]


def _noise(sizes: Floats, rows: int, chance: float) -> float:
    """The size that a line's noise exceeds, in one direction in `rows` rows, with this chance."""
    share = 2 * (chance / math.comb(ROWS, rows)) ** (1 / rows)
    return float(np.quantile(sizes, 1 - share, method="higher"))


@kernel
def _locate(seed: int, ids: Ints, width: int) -> tuple[Ints, Floats]:
    lines, signs = np.empty(len(ids), np.int64), np.empty(len(ids))
    for i in range(len(ids)):
        bits = hash64(seed, ids[i])
        start = ((bits >> U(32)) * U(width)) >> U(32)
        slope = ((bits & U(0xFFFFFFFE)) * U(width)) >> U(32)
        lines[i], signs[i] = start * U(width) + slope, 1 - 2 * np.int64(bits & U(1))
    return lines, signs


@leaf
def _step(bucket: Any, slope: Any, width: int) -> Any:
    return bucket + slope - (width if bucket + slope >= width else 0)


@leaf
def _sign(bits: np.uint64, row: int) -> float:
    return 1.0 - 2.0 * float((bits >> U(row)) & U(1))


@leaf
def _add_line(table: Floats, seed: int, line: int, amount: float) -> None:
    width, bits = table.shape[1], hash64(seed, line)
    bucket, slope = np.int64(U(line) // U(width)), np.int64(U(line) % U(width))
    for row in range(ROWS):
        table[row, U(bucket)] += select(bits >> U(row) & U(1) != 0, -amount, amount)
        bucket = _step(bucket, slope, width)


@kernel
def _add(table: Floats, seed: int, lines: Ints, amounts: Floats) -> None:
    for i in range(len(lines)):
        _add_line(table, seed, lines[i], amounts[i])


@leaf
def _median(table: Floats, seed: int, line: int, votes: Floats) -> float:
    """The line's estimate. Each row's own is left in `votes`, in ascending order."""
    width, bits = table.shape[1], hash64(seed, line)
    bucket, slope = divmod(line, width)
    for row in range(ROWS):
        vote, at = _sign(bits, row) * table[row, bucket], row
        while at and votes[at - 1] > vote:
            votes[at], at = votes[at - 1], at - 1
        votes[at], bucket = vote, _step(bucket, slope, width)
    return float(votes[ROWS // 2])


@leaf
def _support(table: Floats, seed: int, line: int, level: float, votes: Floats) -> float:
    """How well the rows agree that the line is heavy; zero if too few of them reach `level`."""
    median = _median(table, seed, line, votes)
    if max(votes[_MISSES], -votes[ROWS - 1 - _MISSES]) < level:
        return 0.0
    total = 0.0
    for vote in votes:
        total += min(vote if median > 0 else -vote, abs(median))
    return max(total, _TINY)


@leaf
def _is_large(table: Floats, bucket: int, slope: int, level: float) -> bool:
    misses = 0
    for row in range(ROWS):
        misses += abs(table[row, bucket]) < level
        bucket = _step(bucket, slope, table.shape[1])
    return misses <= _MISSES


@kernel
def _search(table: Floats, seed: int, large: Ints, level: float) -> tuple[Ints, Floats]:
    """The lines through the `large` buckets that look heavy, and the support for each."""
    width, votes = table.shape[1], np.empty(ROWS)
    lines, supports = [], []
    # Two misses cannot spoil all of three pairs of rows.
    for row in range(0, 2 * _MISSES + 1, 2):
        for first in large[row]:
            for second in large[row + 1]:
                slope = _step(second, width - first, width)
                start = (first + row * (width - slope)) % width
                if _is_large(table, start, slope, level):
                    support = _support(table, seed, start * width + slope, level, votes)
                    if support > 0:
                        lines.append(start * width + slope)
                        supports.append(support)
    return np.array(lines), np.array(supports)


@kernel
def _subtract(table: Floats, seed: int, lines: Ints, level: float) -> Floats:
    """Subtract each line that still looks heavy in its turn, and return the amounts."""
    amounts, votes = np.zeros(len(lines)), np.empty(ROWS)
    for i in range(len(lines)):
        if _support(table, seed, lines[i], level, votes) > 0:
            amounts[i] = votes[ROWS // 2]
            _add_line(table, seed, lines[i], -amounts[i])
    return amounts


@kernel
def _read_lines(table: Floats, seed: int, lines: Ints) -> Floats:
    amounts, votes = np.empty(len(lines)), np.empty(ROWS)
    for i in range(len(lines)):
        amounts[i] = _median(table, seed, lines[i], votes)
    return amounts


@kernel
def _refine(table: Floats, seed: int, lines: Ints, amounts: Floats) -> None:
    """Estimate each line again, now that the others are out of its way."""
    votes = np.empty(ROWS)
    for _ in range(2):
        for i in range(len(lines)):
            correction = _median(table, seed, lines[i], votes)
            amounts[i] += correction
            _add_line(table, seed, lines[i], -correction)
