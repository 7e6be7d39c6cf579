"""Least squares: the x that minimizes ‖Ax − b‖, where b is the `target` column and A the rest."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.regression.exact import Exact
from sketchd_plugins.regression.hadamard import Hadamard
from sketchd_plugins.regression.leverage import Leverage
from sketchd_plugins.regression.one_pass import Sign, Sparse
from sketchd_plugins.regression.refined import Refined


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [Sparse, Sign, Hadamard, Leverage, Refined, Exact]
