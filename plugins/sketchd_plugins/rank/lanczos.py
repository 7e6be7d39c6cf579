"""The rank of a sparse matrix over the field, with no fill-in.

For random diagonal D and E, the matrix B = D Aᵀ E A D has the rank of A, and its nonzero
eigenvalues are distinct. So the vectors Bu, B²u, ... from a random u span its range, and
Lanczos's recurrence finds an orthogonal basis of them, one vector for each unit of rank.
"""

from itertools import count

import numpy as np
from numpy.typing import NDArray

from sketchd.toolkit import Ints, derive, fallback, kernel, leaf
from sketchd_plugins.rank.field import Field, Residues, add, divide, draw, multiply, subtract

U = np.uint64
Positions = NDArray[np.uint32]
_BREAKDOWN = -1


def sparse_rank(
    field: Field, seed: int, rows: Ints, cols: Ints, residues: Residues, limit: int
) -> int:
    """The rank, or the limit if that is smaller. Rows and columns are numbered from 0."""
    if not len(residues):
        return 0
    # The vectors have a place for each column, so let those be the shorter side.
    if rows.max() < cols.max():
        rows, cols = cols, rows
    entries = rows.astype(np.uint32), cols.astype(np.uint32), residues
    shape = int(rows.max()) + 1, int(cols.max()) + 1
    ranks = (_lanczos(field, derive(seed, "lanczos", i), *entries, *shape, limit) for i in count())
    return next(rank for rank in ranks if rank != _BREAKDOWN)


@leaf
def _dot(field: Field, x: Residues, y: Residues) -> np.uint64:
    total = U(0)
    for i in range(len(x)):
        total = add(field, total, multiply(field, x[i], y[i]))
    return total


@leaf
def _apply(
    field: Field, rows: Positions, cols: Positions, values: Residues, x: Residues, out: Residues
) -> None:
    for i in range(len(out)):
        out[i] = 0
    for i in range(len(values)):
        out[rows[i]] = add(field, out[rows[i]], multiply(field, values[i], x[cols[i]]))


@fallback(lambda call: (len(call.residues) + 60) * min(call.limit, call.width + 1))
@kernel
def _lanczos(
    field: Field,
    seed: int,
    rows: Positions,
    cols: Positions,
    residues: Residues,
    height: int,
    width: int,
    limit: int,
) -> int:
    ad, ead = np.empty_like(residues), np.empty_like(residues)
    for i in range(len(residues)):
        ad[i] = multiply(field, residues[i], draw(seed, np.int64(cols[i]), 1))
        ead[i] = multiply(field, ad[i], draw(seed, np.int64(rows[i]), 2))
    between, image = np.empty(height, U), np.empty(width, U)
    current, previous = np.empty(width, U), np.zeros(width, U)
    for j in range(width):
        image[j] = draw(seed, j, 3)
    _apply(field, rows, cols, ad, image, between)
    _apply(field, cols, rows, ead, between, current)

    previous_square = U(1)
    for rank in range(limit):
        square = _dot(field, current, current)
        if square == 0:
            # In a finite field a nonzero vector can be orthogonal to itself, once in 2⁶¹.
            return _BREAKDOWN if current.any() else rank
        _apply(field, rows, cols, ad, current, between)
        _apply(field, cols, rows, ead, between, image)
        alpha = divide(field, _dot(field, image, current), square)
        beta = divide(field, square, previous_square)
        for j in range(width):
            known = add(
                field, multiply(field, alpha, current[j]), multiply(field, beta, previous[j])
            )
            previous[j] = subtract(field, image[j], known)
        current, previous, previous_square = previous, current, square
    return limit
