"""Exponential decay by event time."""

import numpy as np

from sketchd.config import SketchSpec
from sketchd.native import Floats, Ints


def half_life_ms(spec: SketchSpec) -> int:
    return round(1000 * (spec.half_life or 0))


def decay(spec: SketchSpec, after_ms: Ints | int) -> Floats:
    """The weight of a time that lies `after_ms` after the time whose weight is 1.

    It never reaches 0, since a mark of 0 would no longer show where a whole row starts.
    """
    weights: Floats = np.exp2(np.maximum(np.divide(after_ms, half_life_ms(spec)), -300))
    return weights
