"""Errors that a sample's own variance cannot show: above all, what it has missed."""

import math

import numpy as np

from sketchd.toolkit import Floats, Ints, hash64, kernel
from sketchd_plugins.schatten.cycles import Sample
from sketchd_plugins.schatten.entries import Entries

#: A bucket of `row_sums` holds this many signed sums over the entries of its rows.
SUMS = 8
#: It takes this many of the heavy tables' coarse rows.
ROWS_PER_BUCKET = 4


@kernel
def add_row_sums(row_sums: Floats, seed: int, rows: Ints, cols: Ints, values: Floats) -> None:
    for i in range(len(values)):
        signs, bucket = hash64(seed + rows[i], cols[i]), rows[i] // ROWS_PER_BUCKET
        for j in range(SUMS):
            sign = 1.0 - 2.0 * int((signs >> np.uint64(j)) & np.uint64(1))
            row_sums[bucket, j] += sign * values[i]


def missed_row(energies: Floats, sample: Sample) -> tuple[float, float]:
    """The squared length of a row outside the sample: one that shows, and one that could hide.

    `energies` are the mean squares in the buckets of `row_sums`, once the sample is taken out.
    A long row of small entries stands out there, though none of its entries can be recovered.
    """
    outside, squares = float(energies.sum()), sample.entries.values**2
    if outside > max(4 * squares @ (1 / sample.chances - 1), squares.sum() / 4):
        return outside, 0.0  # The sample does not stand for most of what is outside it.
    usual, rare, top = np.quantile(energies, [0.5, 0.99, 1]).tolist()
    # So few sums may read a row's length far too low.
    return (3 * (top - usual), 0.0) if top > 3 * rare else (0.0, 1.75 * (top - usual))


def hidden_block(energies: Floats, sample: Sample, delta: float) -> float:
    """The largest squared singular value of a block of like rows that could have passed unseen.

    A block shows only once two of its rows are drawn, and faint rows are drawn with chance
    `sample.share`. Its squared singular value is the sum of its rows' squared lengths.
    """
    drawn = np.bincount(sample.rows, sample.entries.values**2 * (sample.chances < 1))
    longest = max(1.75 * (energies.max() - np.median(energies)), drawn.max())
    rows, share = 2, sample.share
    while share and (1 - share) ** rows * (1 + rows * share) > delta:  # Of one more, 0 or 1 drawn.
        rows += 1 + rows // 8
    total = energies.sum() + longest
    return float(min(rows * longest, total) if share else total)


def missed_cycles(sample: Sample, p: int, delta: float) -> float:
    """What cycles between rows like the sampled ones may add to ‖A‖_pᵖ with none of them drawn.

    They add about as much as if each sampled row had a twin, at most. And they add no more
    than a few times the weight of one cycle, or else one would have been drawn.
    """
    q, squares = p // 2, sample.entries.values**2
    energies = np.bincount(sample.rows, squares)
    weights = np.bincount(sample.rows, squares / sample.chances) / energies
    with_twins = 2 ** (q - 1) * energies**q * (weights - 1)
    one_cycle = math.factorial(q) * (energies * weights) ** q
    order = np.argsort(-one_cycle)
    both = np.minimum(np.cumsum(with_twins[order]), math.log(1 / delta) * one_cycle[order])
    return float(both.max(initial=0))


def blur(entries: Entries, p: int, fingerprints: int) -> float:
    """The share of ‖A‖_pᵖ to expect from rows of one level that were taken for the same row."""
    busiest = int(np.bincount(entries.levels).max(initial=0))
    return float((2 ** (p // 2 - 1) - 1) * busiest / fingerprints)
