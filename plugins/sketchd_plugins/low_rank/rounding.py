"""What deleting far larger values has left in a one-pass sketch.

The state does not record what was deleted, but rounding leaves two signs of its own.
"""

import math

import numpy as np

from sketchd.toolkit import Floats, KeyedTable, Projection, row_blocks
from sketchd_plugins.low_rank.factors import Keyed

WORN = (
    "far larger values were deleted, and their rounding may have changed the factors and the "
    "error; rebuild the sketch without them"
)


def disagreement(by_row: KeyedTable, s: Projection, by_col: KeyedTable, r: Projection) -> float:
    """About the norm of the rounding, from Sᵀ(AR) and (SᵀA)R, which are equal but for it."""
    gap = Keyed(*by_row.view()).sketched(s) - Keyed(*by_col.view()).sketched(r).T
    return _norm(gap) * s.scale * r.scale


def residue(table: KeyedTable, projection: Projection) -> float:
    """The norm of the rows that hold only tiny numbers with few bits, such as 0.1 + 0.2 − 0.3.

    Where a key's updates all go to one entry, every sketch rounds them alike, and so they agree.
    """
    whole, total = table.view()[1], 0.0
    for rows in (whole[block] for block in row_blocks(*whole.shape)):
        tiny = rows[np.abs(rows).max(axis=1, initial=0) < 2.0**-10]
        leading = np.frexp(tiny)[0] * 2**10
        total = math.hypot(total, _norm(tiny[(leading == np.floor(leading)).all(axis=1)]))
    return total * projection.scale


def _norm(matrix: Floats) -> float:
    return float(np.hypot.reduce(matrix, axis=None, initial=0.0))
