"""Sums over the singular values of a matrix: norms, shrinkers and robust losses."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.spectral_sum.lanczos import LanczosSum


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [LanczosSum]
