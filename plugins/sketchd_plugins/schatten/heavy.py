"""Recovery of the large entries of a crowded level: a CountSketch that can be searched.

An entry is a path in a tree: a root, then the digits of its column's fingerprint. Each stage of
the sketch counts the entry under one more step of its path. The search follows only the paths
whose counters keep standing out of the noise, so it never scans the possible entries.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from sketchd.toolkit import Floats, Ints, hash64, kernel, leaf
from sketchd_plugins.schatten.entries import COL_BITS, ROW_BITS, Entries

U = np.uint64
DIGIT_BITS = 5
FANOUT = 1 << DIGIT_BITS
#: Updates hashed at a time, so that the scratch arrays stay in cache.
BLOCK = 4096
#: In units of the counters' noise: entries from THRESHOLD up are recovered. A path is given up
#: once its counters have fallen short of EXPECTED by PATIENCE in all: one collision is forgiven.
THRESHOLD, EXPECTED, PATIENCE = 3.4, 3.2, 4.4
#: The paper's 1/√u within a level, in eight steps. As multiples of 1/32 they keep integers exact.
GAINS = np.array([32, 33, 34, 36, 37, 39, 40, 43]) / 32
#: With more entries than this for each counter, paths stand out by chance.
MAX_LOAD = 0.09
#: The noise counts as at least this share of a table's largest counter. Less would not matter.
FLOOR = 2e-3


@dataclass(frozen=True)
class HeavyTables:
    """A table for each of the first levels. The last table takes all deeper levels too.

    Each bit of a fingerprint costs memory here, so only the leading ones are kept.
    """

    seed: int
    tables: int
    width: int
    digits: int

    @property
    def shape(self) -> tuple[int, int, int]:
        # A stage for the root, one for each digit, and one that confirms the last digit.
        return self.tables, self.digits + 2, self.width + FANOUT

    @property
    def dropped_bits(self) -> int:
        return COL_BITS - DIGIT_BITS * self.digits

    def coarse(self, entries: Entries) -> tuple[Ints, Ints]:
        """The rows and columns, as far as these tables tell them apart."""
        return entries.rows * self.width >> ROW_BITS, entries.cols >> self.dropped_bits

    def add(self, counters: Floats, entries: Entries) -> None:
        tables = np.minimum(entries.levels, self.tables - 1)
        values = entries.values * GAINS[steps(entries.rows)]
        _add(counters, self.seed, tables, *self.coarse(entries), values)

    def recover(self, counters: Floats, level: int, negligible: float) -> tuple[Entries, Floats]:
        """The large entries in a level's table, and the threshold at each of the `GAINS`.

        The table is used up.
        """
        stages = counters[min(level, self.tables - 1)]
        found, values = np.zeros((0, 2), np.int64), np.zeros(0)
        floor = max(FLOOR * float(np.abs(stages).max()), negligible)
        stalls = 0
        # Large entries are noise to smaller ones, and may cancel each other in a counter. So
        # search again without them: while the noise keeps falling, and once more.
        while stalls == 0 or (stalls == 1 and len(found)):
            noise = max(_noise(stages), floor)
            best_first = sorted(_search(stages / noise, self.seed))
            paths = np.array([path[1:] for path in best_first], np.int64).reshape(-1, 2)
            taken = _take(stages, self.seed, paths, THRESHOLD * noise)
            found = np.vstack([found, paths[taken != 0]])
            values = np.append(values, taken[taken != 0])
            _refit(stages, self.seed, found, values)
            if len(found) > MAX_LOAD * self.width:
                break
            stalls += max(_noise(stages), floor) > 0.85 * noise
        found, same = np.unique(found, axis=0, return_inverse=True)
        values = np.bincount(same.ravel(), values).astype(np.float64)
        rows, cols = -(-found[:, 0] * 2**ROW_BITS // self.width), found[:, 1] << self.dropped_bits
        entries = Entries(np.full_like(rows, level), rows, cols, values / GAINS[steps(rows)])
        return entries[np.abs(values) >= THRESHOLD * noise], THRESHOLD * noise / GAINS

    @property
    def fuzz(self) -> float:
        """The standard deviation of a recovered value, over its threshold."""
        return 1 / (THRESHOLD * math.sqrt(self.shape[1]))

    def join(self, recovered: Entries, exact: Entries) -> Entries:
        """Both together. Recovered entries know only how their column starts, so match on that."""
        starts = exact.cols >> self.dropped_bits << self.dropped_bits
        cols = np.where(np.isin(starts, recovered.cols), starts, exact.cols)
        return Entries.concatenate([replace(exact, cols=cols), recovered])


def steps(rows: Ints) -> Ints:
    """Which of the `GAINS` each row has."""
    return rows * len(GAINS) >> ROW_BITS


def _noise(table: Floats) -> float:
    return math.sqrt(np.vdot(table, table) / table.size)


@leaf
def _scale(bits: np.uint64, width: int) -> int:
    return int((bits >> U(32)) * U(width) >> U(32))


@leaf
def _bit_sign(bits: np.uint64, position: int) -> float:
    return 1.0 - 2.0 * int((bits >> U(position)) & U(1))


@leaf
def _root(seed: int, row: int, col: int, width: int) -> tuple[int, float]:
    """The root and the entry's own sign. Turning by the column parts the entries of one row."""
    root = row + _scale(hash64(seed, col), width)
    root -= width * (root >= width)
    return root, _bit_sign(hash64(seed - 1, col * width + root), 0)


@leaf
def _counter(
    seed: int, stage: int, stages: int, width: int, root: int, col: int
) -> tuple[int, float]:
    """Where a stage counts a path, and with which sign. A node's children lie side by side."""
    if stage == 0:
        return root, 1.0
    path = (col << DIGIT_BITS) >> (DIGIT_BITS * (stages - 1 - stage))
    parent, digit = hash64(seed + stage, (path >> DIGIT_BITS) * width + root), path & (FANOUT - 1)
    return _scale(parent, width) + digit, _bit_sign(parent, digit)


@leaf
def _put(table: Floats, seed: int, row: int, col: int, value: float) -> None:
    stages, width = len(table), table.shape[1] - FANOUT
    root, own_sign = _root(seed, row, col, width)
    for stage in range(stages):
        at, sign = _counter(seed, stage, stages, width, root, col)
        table[stage, at] += own_sign * sign * value


@leaf
def _read(table: Floats, seed: int, row: int, col: int, readings: Floats) -> None:
    stages, width = len(table), table.shape[1] - FANOUT
    root, own_sign = _root(seed, row, col, width)
    for stage in range(stages):
        at, sign = _counter(seed, stage, stages, width, root, col)
        readings[stage] = own_sign * sign * table[stage, at]


@kernel
def _add(counters: Floats, seed: int, tables: Ints, rows: Ints, cols: Ints, values: Floats) -> None:
    """`_put` for a batch. Hashing apart from adding lets the cache misses overlap."""
    (_, stages, length), flat = counters.shape, counters.reshape(-1)
    roots, signed = np.empty(BLOCK, np.int64), np.empty(BLOCK)
    places, amounts = np.empty(BLOCK, np.uint64), np.empty(BLOCK)
    for start in range(0, len(values), BLOCK):
        count, table, col = min(BLOCK, len(values) - start), tables[start:], cols[start:]
        for i in range(count):
            roots[i], sign = _root(seed, rows[start + i], col[i], length - FANOUT)
            signed[i] = sign * values[start + i]
        for stage in range(stages):
            for i in range(count):
                at, sign = _counter(seed, stage, stages, length - FANOUT, roots[i], col[i])
                places[i], amounts[i] = (table[i] * stages + stage) * length + at, sign * signed[i]
            for i in range(count):
                flat[places[i]] += amounts[i]


@kernel
def _search(table: Floats, seed: int) -> list[tuple[float, int, int]]:
    """The shortfall, row and column of every path that stands out of unit noise to its end."""
    stages, width = len(table), table.shape[1] - FANOUT
    ends = [(0.0, 0, 0)][:0]
    nodes = [(0, 0, 0.0, 0.0)][:0]
    for root in range(width):
        for sign in (1.0, -1.0):
            nodes.append((1, 0, sign * table[0, root], max(0.0, EXPECTED - sign * table[0, root])))
            while nodes:
                stage, path, total, shortfall = nodes.pop()
                if stage == stages:
                    if total >= THRESHOLD * stages:
                        col = path >> DIGIT_BITS
                        row = (root - _scale(hash64(seed, col), width)) % width
                        ends.append((shortfall, row, col))
                    continue
                parent = hash64(seed + stage, path * width + root)
                first = _scale(parent, width)
                for digit in range(FANOUT if stage < stages - 1 else 1):
                    reading = sign * _bit_sign(parent, digit) * table[stage, first + digit]
                    behind = shortfall + max(0.0, EXPECTED - reading)
                    if behind <= PATIENCE:
                        nodes.append((stage + 1, path * FANOUT + digit, total + reading, behind))
    return ends


@kernel
def _take(table: Floats, seed: int, candidates: Ints, threshold: float) -> Floats:
    """Subtract candidates in turn. One that lived on another's counters then reads as zero."""
    values, readings = np.zeros(len(candidates)), np.empty(len(table))
    for i in range(len(candidates)):
        _read(table, seed, candidates[i, 0], candidates[i, 1], readings)
        mean = readings.mean()
        agreeing = (readings * np.sign(mean) > 0.7 * threshold).sum()
        if abs(mean) >= threshold and agreeing > len(readings) // 2 + 1:
            values[i] = mean
            _put(table, seed, candidates[i, 0], candidates[i, 1], -mean)
    return values


@kernel
def _refit(table: Floats, seed: int, found: Ints, values: Floats) -> None:
    """A few sweeps of least squares, to part the values of entries that share counters."""
    readings = np.empty(len(table))
    for _ in range(4):
        for i in range(len(found)):
            _read(table, seed, found[i, 0], found[i, 1], readings)
            values[i] += readings.mean()
            _put(table, seed, found[i, 0], found[i, 1], -readings.mean())
