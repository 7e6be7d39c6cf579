"""Sparse matrices that are hard for row sampling, and exact Schatten norms."""

import numpy as np
from scipy import sparse

from benchmarks.datasets import dense
from sketchd import UpdateBatch

BATCH = 100_000


def exact_norm(matrix, p):
    """By LAPACK's singular values where a side is short, and else by sparse products."""
    if min(matrix.shape) <= 1000:
        return float(np.linalg.norm(np.linalg.svd(dense(matrix), compute_uv=False), p))
    product = matrix = sparse.csr_array(matrix)
    for step in range(1, p // 2):
        product = product @ (matrix.T if step % 2 else matrix)
    return float(product.data @ product.data) ** (1 / p)


def scattered(n, per_row=3, seed=0):
    """Integers from 1 to 5, in random columns."""
    rng = np.random.default_rng(seed)
    rows, cols = np.repeat(np.arange(n), per_row), rng.integers(0, n, n * per_row)
    return sparse.csr_array((rng.integers(1, 6, len(rows)).astype(float), (rows, cols)), (n, n))


def blocks(n, side):
    """Blocks of ones along the diagonal: most of the norm is in cycles between rows."""
    return sparse.kron(sparse.eye_array(n // side), np.ones((side, side)), format="csr")


def with_row_lengths(lengths):
    return sparse.diags_array(lengths) @ scattered(len(lengths))


def hidden_blocks(n, p, count, shape, weight=2.0):
    """The identity, and `count` blocks that hold `weight` times as much of ‖A‖_pᵖ as it does.

    They decide the norm, yet have little of the Frobenius norm, by which rows are drawn.
    """
    block = np.ones(shape) * (weight * n / count) ** (1 / p) / np.sqrt(np.prod(shape))
    planted = sparse.kron(sparse.eye_array(count), block)
    return sparse.block_diag([planted, sparse.eye_array(n - planted.shape[0])], format="csr")


def churned(matrix, seed=0):
    """Batches that add the matrix amid as many larger entries, and then delete those."""
    rng = np.random.default_rng(seed)
    entries = sparse.coo_array(matrix)
    rows, cols = (rng.integers(0, side, entries.nnz) for side in entries.shape)
    junk = rows, cols, rng.integers(1, 1000, entries.nnz)
    for (row, col, value), sign in (junk, 1), ((*entries.coords, entries.data), 1), (junk, -1):
        for start in range(0, entries.nnz, BATCH):
            piece = slice(start, start + BATCH)
            yield UpdateBatch.of(row[piece], col[piece], sign * value[piece])
