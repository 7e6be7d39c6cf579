"""Linear algebra on a whole sparse matrix, for a plugin's `exact_answer`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchd.api.keys import Keys
from sketchd.api.sparse_matrix import SparseMatrix
from sketchd.native import Floats
from sketchd.toolkit.projections import Gaussian

#: The multiplications that an exact answer may take in dense arithmetic: some seconds of one core.
EXACT_WORK = 2e10
#: The rounding in a factorization or a long sum, as a share of the matrix's norm.
ARITHMETIC = 1e-13
# Dense rows are made about this many numbers at a time.
_BLOCK = 1 << 21
# Lanczos gets this many multiplications to reach each tolerance, before it takes the next.
_TOLERANCES, _LANCZOS_WORK = (1e-11, 1e-4, 1e-1), 5e9


def enclosing(value: float, slack: float) -> dict[str, float]:
    """`value`, `low` and `high` for a norm that is known to within `slack`."""
    return {"value": value, "low": max(value - slack, 0.0), "high": value + slack}


def triangular_factor(matrix: Any) -> Floats:
    """R of a CSR array's QR factorization. It has the same singular values and Gram matrix."""
    height, width = matrix.shape
    factor: Any = np.zeros((0, width))
    step = max(4 * width, _BLOCK // max(width, 1))
    for start in range(0, height, step):
        factor = np.linalg.qr(np.vstack([factor, matrix[start : start + step].toarray()]), "r")
    return np.asarray(factor)


@dataclass(frozen=True)
class TruncatedSvd:
    """A_k = `u` diag(`values`) `v`ᵀ, with fewer than k factors if the rank is lower.

    `residual` is ‖A − A_k‖ to within `slack`, which covers the matrix's own `rounding`.
    """

    u: Floats
    values: Floats
    v: Floats
    residual: float
    slack: float
    warnings: list[str]

    @staticmethod
    def work(matrix: SparseMatrix, k: int) -> float:
        """About how long it takes, in the units of `EXACT_WORK`."""
        short, long = sorted(matrix.shape)
        lanczos = (k + 10) * (200 * matrix.nnz + 20 * (k + 10) * short + 4 * k * long)
        return min(lanczos, (long + 4 * short) * short**2)

    @classmethod
    def of(cls, matrix: SparseMatrix, k: int) -> "TruncatedSvd":
        norm, (short, long) = matrix.norm(), sorted(matrix.shape)
        unit, flipped = 2.0 ** math.frexp(norm)[1], matrix.shape[0] < matrix.shape[1]
        tall = (matrix.csr().T.tocsr() if flipped else matrix.csr()) / unit
        doubt = unsettled = 0.0
        if not (k and short):
            v, residual = np.zeros((short, 0)), norm / unit
        elif (long + 4 * short) * short**2 <= cls.work(matrix, k) or short <= 2 * k + 20:
            _, values, vt = np.linalg.svd(triangular_factor(tall))
            v, residual = vt[:k].T, float(np.linalg.norm(values[k:]))
        else:
            v, unsettled = _strongest(tall, k)
            residual, doubt = _outside(tall, v)
        u, values, turn = np.linalg.svd(tall @ v, full_matrices=False)
        rounding = ARITHMETIC * norm + matrix.rounding
        rank = int(np.count_nonzero(values * unit > rounding))
        u, v = u[:, :rank], v @ turn[:rank].T
        # `doubt` and `unsettled` bound errors in the residual's square.
        doubt += unsettled
        slack = min(math.sqrt(doubt), doubt / (residual or 1e-300)) * unit + rounding
        warnings = []
        if rank and (share := unsettled / values[rank - 1] ** 2) > 1e-5:
            warnings.append(
                "many singular values are nearly equal, so the factors are not well determined, "
                f"and the values may be low by {share:.1g} of their size"
            )
        u, v = (v, u) if flipped else (u, v)
        return cls(u, values[:rank] * unit, v, residual * unit, slack, warnings)


def _strongest(matrix: Any, k: int) -> tuple[Floats, float]:
    """The first k right singular vectors, and about how much of ‖A_k‖² they may lack.

    Lanczos can miss copies of a repeated value, and values far below the largest. So it is run
    again on what the vectors found leave out, until that holds nothing stronger.
    """
    width = matrix.shape[1]
    v, squares, tolerances = np.zeros((width, 0)), np.zeros(0), list(_TOLERANCES)
    for attempt in range(2 * k + 8):
        found, following = _lanczos(matrix, v, max(k - len(squares), 1), attempt, tolerances)
        if not following or (len(squares) == k and following <= squares[-1] * (1 + tolerances[0])):
            break
        basis = np.linalg.qr(np.hstack([v, found]))[0]
        _, values, turn = np.linalg.svd(np.linalg.qr(matrix @ basis, "r"))
        v, squares = basis @ turn[:k].T, values[:k] ** 2
    leaks = matrix.T @ (matrix @ v)
    for _ in range(2):
        leaks -= v @ (v.T @ leaks)
    sizes = np.linalg.norm(leaks, axis=0)
    # A Ritz value is within its residual of the truth, and far closer if there is a gap below.
    return v, float(np.sum(sizes**2 / np.maximum(squares - following, sizes).clip(min=1e-300)))


def _lanczos(
    matrix: Any, known: Floats, count: int, seed: int, tolerances: list[float]
) -> tuple[Floats, float]:
    """Up to `count` top eigenvectors of AᵀA outside `known`, and the largest one's eigenvalue."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    def outside(x: Floats) -> Floats:
        return x - known @ (known.T @ x)

    width, transposed = matrix.shape[1], matrix.T
    start = outside(outside(Gaussian(seed, 1).matrix(Keys.of(range(width)))[:, 0]))
    energy = float(np.sum((matrix @ start) ** 2))
    if energy < (ARITHMETIC / 100) ** 2:
        return known[:, :0], 0.0

    def shifted(x: Floats) -> Floats:
        # ARPACK's tolerance is relative, so it cannot converge to an eigenvalue of zero.
        return np.asarray(outside(transposed @ (matrix @ outside(x))) * (width / energy) + x)

    operator = LinearOperator((width, width), shifted, dtype=np.float64)
    room = min(max(2 * count + 1, 32), width)
    restarts = max(10, int(_LANCZOS_WORK / (room * (4 * matrix.nnz + 2 * room * width + 1e5))))
    while True:
        try:
            values, vectors = eigsh(
                operator, count, which="LA", v0=start, ncv=room, maxiter=restarts, tol=tolerances[0]
            )
        except ArpackError:
            if len(tolerances) == 1:
                raise
            del tolerances[0]
        else:
            values = (values - 1) * (energy / width)
            return vectors[:, values > 1e-6 * values.max()], max(float(values.max()), 0.0)


def _outside(matrix: Any, v: Floats) -> tuple[float, float]:
    """‖A − AVVᵀ‖, and a bound on the rounding in its square.

    Pythagoras gives each row's share, but loses the digits of a row that lies nearly within V.
    Those rows are subtracted entry by entry, the longest first, as far as time allows.
    """
    inside, lengths = matrix @ v, matrix.power(2).sum(axis=1)
    squares = lengths - np.sum(inside**2, axis=1)
    near = np.flatnonzero(squares < 1e-4 * lengths)
    near = near[np.argsort(-lengths[near])][: int(EXACT_WORK / (len(v) * (v.shape[1] + 100)))]
    step = max(1, _BLOCK // len(v))
    for start in range(0, len(near), step):
        rows = near[start : start + step]
        squares[rows] = np.sum((matrix[rows].toarray() - inside[rows] @ v.T) ** 2, axis=1)
    lengths[near] = 0
    return math.sqrt(squares.clip(min=0).sum()), ARITHMETIC * float(lengths.sum())
