"""How far sketch-and-solve is from the optimum, which sets both the size and the error bounds.

For a Gaussian sketch of m rows and a problem of rank d, the law is the same on every input:

    ‖b − Ax̃‖² / ‖b − Ax*‖² − 1   is   χ²(d) / χ²(m − d + 1)
    ‖Sᵀ(b − Ax̃)‖² / ‖b − Ax*‖²   is   χ²(m − d) / m

Calibration shows that the projections in use follow it.
"""

import math
from bisect import bisect_left
from functools import lru_cache


def excess(size: int, rank: float, chance: float, collisions: float = math.inf) -> float:
    """The relative excess of the residual over the optimum that is passed with this chance.

    With a sparse projection the excess can come down to a Poisson count, with mean `collisions`,
    of the cells that one outlying row shares with the influential ones. That widens the law.
    """
    from scipy.special import fdtri

    if rank < 1e-9:
        return 0.0
    degrees, spare = 2 / (2 / max(rank, 1) + 1 / collisions), size - rank + 1
    return math.sqrt(1 + rank / spare * float(fdtri(degrees, spare, 1 - chance))) - 1


@lru_cache
def size_for(eps: float, rank: int, chance: float, collisions: float = math.inf) -> int:
    """The fewest rows that keep `excess` within eps, and never so few that the law is unsafe."""
    sizes = range(2 * rank + 16, 1 << 40)
    first = bisect_left(sizes, True, key=lambda m: excess(m, rank, chance, collisions) <= eps)
    return sizes.start + first


def norm_bounds(size: int, rank: float, chance: float) -> tuple[float, float]:
    """Factors from a sketched residual to bounds on the true one, each wrong with this chance.

    `rank` counts the coefficients that were fitted to this same sketch.
    """
    from scipy.special import chdtri

    spare = size - rank
    return math.sqrt(size / chdtri(spare, chance)), math.sqrt(size / chdtri(spare, 1 - chance))
