"""Principal components of whole rows, in memory that does not grow with the rows."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.pca.methods import Auto, Exact


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [Auto, Exact]
