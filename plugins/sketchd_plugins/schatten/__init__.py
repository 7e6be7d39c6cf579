"""The Schatten norm ‖A‖_p = (Σ σᵢᵖ)^(1/p) for even p, in one pass."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.schatten.bilinear import BilinearSchatten
from sketchd_plugins.schatten.sample import SampledSchatten


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [SampledSchatten, BilinearSchatten]
