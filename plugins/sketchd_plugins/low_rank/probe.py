"""The error of an answer, measured with a small sketch that the answer has not seen."""

import math

import numpy as np

from sketchd import UpdateBatch
from sketchd.toolkit import Floats, SparseSigns, derive, project_both
from sketchd_plugins.low_rank.factors import Factors

SIZE = 128
#: With this many factors beyond those of Ã, `error` is about as sure as with all of them.
LEFT_OUT = 32


class Probe:
    """A CountSketch of both sides, which keeps the norm of A − Ã to a few per cent."""

    def __init__(self, seed: int) -> None:
        self.left = SparseSigns(derive(seed, "probe left"), SIZE)
        self.right = SparseSigns(derive(seed, "probe right"), SIZE)

    def zeros(self) -> Floats:
        return np.zeros((SIZE, SIZE))

    def add(self, batch: UpdateBatch, sums: Floats) -> None:
        project_both(self.left, self.right, batch, sums)

    def error(self, sums: Floats, factors: Factors, rank: int) -> float:
        """‖A − Ã‖, where Ã is the first `rank` factors.

        A sketch of both sides is least sure of a norm that lies in a few directions. Those of
        A − Ã are the factors left out, so their true norm is put in place of their sketched one.
        """
        unit = float(np.abs(sums).max()) or 1.0
        values = factors.values / unit
        left, right = factors.u.sketched(self.left) * values, factors.v.sketched(self.right)
        residual = sums / unit - left[:, :rank] @ right[:, :rank].T
        left_out = left[:, rank:] @ right[:, rank:].T
        squared = np.sum(residual**2) - np.sum(left_out**2) + np.sum(values[rank:] ** 2)
        return unit * math.sqrt(max(squared, 0))
