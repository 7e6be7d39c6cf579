"""The sum over cycles of rows, Li and Woodruff's (17), weighted by inclusion probabilities.

‖A‖_pᵖ is the sum, over the closed walks row, column, row, … of p entries, of their product. A walk
is in the sample if each of its distinct rows is, so its weight has one factor for each of them.
The paper's has one for each visit, and so counts a walk that stays on one row far too often.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchd.toolkit import Floats, Ints, kernel, leaf, uniforms
from sketchd_plugins.schatten.entries import ROW_BITS, Entries

#: About a second of work.
MAX_WALKS = 1e8


@dataclass(frozen=True)
class Sample:
    """Entries, each with its chance of being here and the variance of its recovered value.

    The entries of a row share one draw: where one is here, so is each with a higher chance.
    """

    entries: Entries
    chances: Floats
    noise: Floats
    whole: bool = False
    #: The chance that a row is here, however faint its entries.
    share: float = 1.0

    @cached_property
    def rows(self) -> Ints:
        """Each entry's row, counted from 0."""
        return _number(self.entries.levels << ROW_BITS | self.entries.rows)

    @cached_property
    def cols(self) -> Ints:
        return _number(self.entries.cols)

    def walks(self, length: int) -> float:
        """How many walks of this many entries there are, closed or not."""
        counts: Any = np.ones(len(self.entries))
        for step in range(1, length):
            lines = self.cols if step % 2 else self.rows
            counts = np.bincount(lines, counts)[lines]
        return float(counts.sum())

    def thinned(self, p: int, seed: int) -> Sample:
        """A sample whose walks can be counted in time. The largest entries stay longest."""
        draws = uniforms(seed, self.rows, 1)[:, 0]
        energies = self.entries.values**2
        sample, bar = self, float(energies.min(initial=np.inf))
        while sample.walks(p - 1) > MAX_WALKS:
            bar *= 1.5
            odds = np.minimum(energies / bar, 1)
            keep = draws < odds
            chances, share = (self.chances * odds)[keep], self.share * float(odds.min())
            sample = Sample(self.entries[keep], chances, self.noise[keep], share=share)
        return sample


def whole_power(sample: Sample, p: int) -> float | None:
    """‖A‖_pᵖ by matrix products, if the sample is all of A and the products are cheap."""
    from scipy import sparse

    matrix: Any = sparse.csr_array((sample.entries.values, (sample.rows, sample.cols)))
    if min(matrix.shape) <= 1000:
        gram = matrix @ matrix.T if matrix.shape[0] <= 1000 else matrix.T @ matrix
        return float(np.trace(np.linalg.matrix_power(gram.toarray(), p // 2)))
    if sample.walks(p // 2) > MAX_WALKS / 10:
        return None
    product = matrix
    for step in range(1, p // 2):
        product = product @ (matrix.T if step % 2 else matrix)
    return float(product.data @ product.data)


def cycle_sum(sample: Sample, p: int) -> tuple[float, float]:
    """An unbiased estimate of ‖A‖_pᵖ, and its variance."""
    rows, cols, values = sample.rows, sample.cols, sample.entries.values
    lines = np.stack([rows, cols + rows.max(initial=-1) + 1])
    members = np.argsort(lines.ravel(), kind="stable") % max(len(values), 1)
    starts = np.append(0, np.cumsum(np.bincount(lines.ravel())))
    sums, stakes = _walk(lines, starts, members, values, sample.chances, p)
    jackknife = np.sum(np.bincount(rows, stakes) ** 2)
    # What the noise in each value does to the sum. Near a threshold, part of it errs one way.
    shifts = np.abs(p * sums / values) * np.sqrt(sample.noise)
    return float(sums.sum()), float(jackknife + shifts @ shifts + (shifts.sum() / 4) ** 2)


def _number(keys: Ints) -> Ints:
    return np.unique(keys, return_inverse=True)[1]


@kernel
def _walk(
    lines: Ints, starts: Ints, members: Ints, values: Floats, chances: Floats, p: int
) -> tuple[Floats, Floats]:
    """By first entry: the weighted sum of the closed walks, and how much hangs on its row's draw.

    Entry e lies on the row `lines[0, e]` and the column `lines[1, e]`, and line l holds the
    entries `members[starts[l]:starts[l + 1]]`. Odd steps follow a column, even steps a row.
    """
    sums, stakes = np.zeros(len(values)), np.zeros(len(values))
    walk, cursors = np.empty(p, np.int64), np.empty(p, np.int64)
    # The entry of the first row in each column: the only step that closes a walk there.
    closing = np.full(len(starts), -1)
    for home in range(lines[0].max() + 1 if len(values) else 0):
        own = members[starts[home] : starts[home + 1]]
        closing[lines[1][own]] = own
        for first in own:
            walk[0], step, cursors[1] = first, 1, starts[lines[1, first]]
            while step:
                line = lines[step % 2, walk[step - 1]]
                if step == p - 1:
                    walk[step] = closing[line]
                    if walk[step] >= 0:
                        term, stake = _weigh(walk, lines, values, chances)
                        sums[first] += term
                        stakes[first] += stake
                    step -= 1
                elif cursors[step] == starts[line + 1]:
                    step -= 1
                else:
                    walk[step] = members[cursors[step]]
                    cursors[step] += 1
                    step += 1
                    cursors[step] = starts[lines[step % 2, walk[step - 1]]]
        closing[lines[1][own]] = -1
    return sums, stakes


@leaf
def _weigh(walk: Ints, lines: Ints, values: Floats, chances: Floats) -> tuple[float, float]:
    """A closed walk's product over its chance, and the part of that at stake in its first row."""
    term, stake = 1.0, 0.0
    for i in range(len(walk)):
        term *= values[walk[i]]
        chance, uses, seen = 1.0, 0, False
        for j in range(len(walk)):
            if lines[0, walk[j]] == lines[0, walk[i]]:
                chance, uses, seen = min(chance, chances[walk[j]]), uses + 1, seen or j < i
        if not seen:
            term /= chance
        if i == 0:
            # Only this share of the walk's rotations start in this row; stand in for them all.
            stake = len(walk) / uses * np.sqrt(1 - chance)
    return term, term * stake
