"""The exact rank of a matrix of decimals, by arithmetic modulo a large random prime."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.rank.decide import DecideRank
from sketchd_plugins.rank.search import SearchRank


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [DecideRank, SearchRank]
