"""The main factors of a matrix: Ã = U Σ Vᵀ, nearly as close to A as its best rank-k matrix A_k."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.low_rank.columns import Columns
from sketchd_plugins.low_rank.one_pass import Bicriteria, OnePass
from sketchd_plugins.low_rank.power import Power
from sketchd_plugins.low_rank.row_wise import RowWise
from sketchd_plugins.low_rank.three_pass import ThreePass
from sketchd_plugins.low_rank.two_pass import TwoPass


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [OnePass, Bicriteria, RowWise, TwoPass, ThreePass, Columns, Power]
