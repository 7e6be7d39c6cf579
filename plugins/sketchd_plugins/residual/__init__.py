"""The distance ‖A − A_k‖ from a matrix to the nearest one of rank k."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.residual.bilinear import CountSketchResidual, GaussianResidual, OsnapResidual


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [OsnapResidual, CountSketchResidual, GaussianResidual]
