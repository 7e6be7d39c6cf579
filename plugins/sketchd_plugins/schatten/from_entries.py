"""‖A‖_p from all the entries: ‖A‖_pᵖ is the squared norm of AAᵀA⋯, with p/2 factors."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from sketchd import SparseMatrix
from sketchd.toolkit import Floats

#: Sparse multiplications: a few seconds for the whole answer, and a bounded memory for a block.
MAX_WORK, _BLOCK = 5e8, 4e6


def is_quick(matrix: SparseMatrix, p: int) -> bool:
    if min(matrix.shape) * matrix.nnz * (p // 2 - 1) <= MAX_WORK:
        return True
    return bool(_cheaper_side(matrix, p)[1].sum() <= MAX_WORK)


def schatten_norm(matrix: SparseMatrix, p: int) -> float:
    unit = matrix.norm()
    if not unit:
        return 0.0
    side, work = _cheaper_side(matrix, p)
    factors = side / unit, side.T.tocsr() / unit
    bounds = np.flatnonzero(np.diff(np.cumsum(work) // _BLOCK, prepend=-1, append=-1))
    sums = []
    for start, end in pairwise(bounds):
        product = factors[0][start:end]
        for step in range(1, p // 2):
            product = product @ factors[step % 2]
        sums.append(np.sum(product.data**2))
    return float(unit * math.fsum(sums) ** (1 / p))


def _cheaper_side(matrix: SparseMatrix, p: int) -> tuple[Any, Floats]:
    """A or Aᵀ, and a bound on the multiplications that each of its rows leads to."""
    entries = matrix.csr()
    sides = [(side, _work(side, p)) for side in (entries, entries.T.tocsr())]
    return min(sides, key=lambda choice: choice[1].sum())


def _work(side: Any, p: int) -> Floats:
    pattern = side.astype(bool).astype(np.float64)
    work = np.zeros(side.shape[0])
    # Walks of each length from every row and column. No step takes more than all the entries.
    from_rows, from_cols = np.ones(side.shape[0]), np.ones(side.shape[1])
    for _ in range(p // 2):
        from_rows, from_cols = pattern @ from_cols, pattern.T @ from_rows
        work += np.minimum(from_rows, side.nnz)
    return work
