"""The most central of several independent estimates of a product."""

import math

import numpy as np

from sketchd import Answer
from sketchd_plugins.product.base import Product
from sketchd_plugins.product.factors import Factors, norm


class MedianProduct(Product):
    """AᵀB within eps‖A‖‖B‖, from the one of several small sketches that is nearest the others.

    Clarkson and Woodruff 2009, Theorem 2.1. Most copies are near the truth, so one that is near
    most copies is too. For a single number, this is the median.

    >>> import numpy as np, sketchd
    >>> ones = np.ones(1000)
    >>> result = sketchd.solve("product", ones, ones, method="median").result
    >>> bool(abs(result["matrix"][0, 0] - 1000) < result["error_bound"])
    True
    """

    method = "median"

    def count_copies(self) -> int:
        return max(3, math.ceil(-math.log(self.params.delta)) | 1)

    def tail(self) -> float:
        from scipy.special import betaincinv

        # The median overshoots only if a majority does.
        majority = self.copies // 2 + 1
        return float(betaincinv(majority, majority, super().tail()))

    def estimate(self) -> Answer:
        mean = Factors(*self.left.items(), *self.right.items(), self.signs.scale**2)
        candidates = mean.split(self.copies)
        images = [candidate.probe(self.probes) for candidate in candidates]
        distances = [sum(norm(image - other) for other in images) for image in images]
        return self.answer(candidates[np.argmin(distances)])
