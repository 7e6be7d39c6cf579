"""The ℓp estimator of Algorithm 1: precision sampling in one row of cells.

A key is multiplied by the weight u^(−1/p), for a uniform u of its own, so it passes a level t with
chance |x/t|^p. Each key that its weight lifts over t then stands for t^p of ‖x‖_p^p, and each that
is over t unaided stands for itself. A cell holds a `plain` and a `weighted` sum of its keys; the
other keys in a cell are noise, which decides how low t can go.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri

from sketchd.toolkit import Floats

#: At most one cell in this many is over the level.
SPARSITY = 100


@dataclass(frozen=True)
class Sampler:
    p: float
    eps: float
    delta: float

    @property
    def mild_excess(self) -> float:
        """The most that doubling the noise may add to the sample, as a share of it."""
        return min(0.5, 1.5 * self.p * self.eps)

    @property
    def mild_crowding(self) -> float:
        """The most that large keys in one cell may add to ‖x‖_p^p, as a share of it."""
        return 0.15 * self.p * self.eps

    def cells_for(self, n: int, k: int) -> float:
        """Enough to sample a flat vector of up to n keys, the worst case, with k keys left out."""
        p, growth = self.p, 1 - (1 + self.eps) ** -self.p
        sample = (float(ndtri(1 - self.delta / 8)) / growth) ** 2 + k / growth
        level = max(1, n / sample) ** (1 / p)
        # The mean square of a weight that is cut off at the level.
        power = 1 + 2 * (math.log(level) if p == 2 else (1 - level ** (2 - p)) / (p - 2))
        noise = n * power / level**2
        clearance = math.log(25 * noise + 8) + 0.9 * p * (p + 1) / self.mild_excess
        crowded = min(n, 2**p * sample) * 2 ** (p - 2) / self.mild_crowding
        return float(max(clearance * noise, SPARSITY * sample, crowded))

    def power_sum(self, plain: Floats, weighted: Floats) -> tuple[float, float, float]:
        """‖x‖_p^p from the sizes of the cells, and how much lower and higher it may be."""
        p, delta = self.p, self.delta
        level, sampled, excess = self.choose_level(plain, weighted)
        real, real_doubt = _real_share(excess)
        certain, each = plain[plain > level], real * level**p
        # The sample's count is Poisson, and one of them may be noise alone.
        fewest = gammaincinv(sampled - 1, delta / 4) if sampled > 1 else 0
        likeliest, most = max(sampled, 0.5), gammaincinv(sampled + 1, 1 - delta / 4)
        noise = float(ndtri(1 - delta / 8)) * math.sqrt(np.mean(plain**2))
        blur = p * noise * np.linalg.norm(certain ** (p - 1))
        swelling = real_doubt * sampled * level**p
        crowding = 3 * self.crowding(plain, level, len(plain))
        # Three keys or more in a cell add a little that neither of those sees.
        unseen = self.mild_crowding * each * sampled
        return (
            float(np.sum(certain**p) + each * likeliest),
            math.hypot(each * (likeliest - fewest), blur, swelling, crowding) + unseen,
            math.hypot(each * (most - likeliest), blur, swelling / 2),
        )

    def choose_level(self, plain: Floats, weighted: Floats) -> tuple[float, int, float]:
        """The lowest level that noise spares, the count sampled there, and its relative excess.

        Noise lifts more keys over a level than it pulls under. The excess shows by how much: it
        is what the count would gain if cells were added in pairs, which doubles the noise.
        """
        cells, ordered, level = len(plain), np.sort(weighted), noise_level(weighted)
        near = np.maximum(plain, weighted) > level / 2
        plain, weighted = plain[near], weighted[near]
        while True:
            sampled = _count_sampled(plain, weighted, level)
            # Taken at one level, the excess would move with the count that it corrects.
            around = level * np.geomspace(0.9, 1.25, 7)
            gain = sum(_gain_in_pairs(ordered, t) for t in around)
            excess = max(gain, 0) / sum(_count_sampled(plain, weighted, t) + 1 for t in around)
            total = np.sum(plain[plain > level] ** self.p) + sampled * level**self.p
            if (
                excess <= self.mild_excess
                and self.crowding(plain, level, cells) <= self.mild_crowding * total
                # A larger sample is no use once the noise's effect is less sure than its count.
                and _real_share(excess)[1] * math.sqrt(sampled) <= 1.2
            ):
                return level, sampled, excess
            level = 1.04 * level + math.ulp(level) if level else float(np.median(plain[plain > 0]))

    def crowding(self, plain: Floats, level: float, cells: int) -> float:
        """What is added, on average, when two keys near or over the level share a cell."""
        roots = plain[plain > level / 2] ** (self.p / 2)
        return float(2 ** (self.p - 2) * (roots.sum() ** 2 - roots @ roots) / cells)


def _real_share(excess: float) -> tuple[float, float]:
    """The share of a sample that would be there without noise, and how much less it may be.

    It is 1 − excess where keys seldom share a cell, and was measured at up to
    1 / (1 + 0.55 excess) where many do.
    """
    share = 1 / (1 + 0.75 * excess)
    return share, share - (1 - excess)


def noise_level(sizes: Floats) -> float:
    """The lowest level that the cells beneath it would not reach, were they normal noise."""
    cut = len(sizes) - 1 - len(sizes) // SPARSITY
    sizes = np.partition(sizes, cut)
    bulk, top = float(sizes[:cut] @ sizes[:cut]), sizes[cut:]
    level = math.inf
    while level > top[0]:
        power = (bulk + np.sum(np.minimum(top, level) ** 2)) / len(sizes)
        level, previous = math.sqrt(2 * math.log(len(sizes) + 8) * power), level
        if level > 0.999 * previous:
            break
    return max(level, float(top[0]))


def _count_sampled(plain: Floats, weighted: Floats, level: float) -> int:
    return int(np.count_nonzero((weighted > level) & (plain <= level)))


def _gain_in_pairs(ordered: Floats, level: float) -> float:
    """How many more cells would pass the level, on average, if they were added in random pairs."""
    ranks = np.arange(np.searchsorted(ordered, level / 2, "right"), len(ordered))
    larger = ordered[ranks]
    with_like_signs = np.maximum(ranks - np.searchsorted(ordered, level - larger, "right"), 0)
    with_unlike_signs = np.minimum(ranks, np.searchsorted(ordered, larger - level))
    in_pairs = (with_like_signs.sum() + with_unlike_signs.sum()) / (2 * len(ordered))
    return float(in_pairs - np.count_nonzero(larger > level))
