"""How strange each window is beside earlier ones, and which keys or fields made it so."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.anomaly.sketch import Anomaly


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [Anomaly]
