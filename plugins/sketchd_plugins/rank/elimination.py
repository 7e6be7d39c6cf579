"""The rank of a dense matrix over the field."""

from sketchd.toolkit import kernel
from sketchd_plugins.rank.field import Field, Residues, divide, multiply, subtract


@kernel
def dense_rank(field: Field, matrix: Residues, limit: int) -> int:
    """Gaussian elimination, in place, until it has found `limit` independent rows."""
    rank = 0
    for i in range(len(matrix)):
        col = 0
        while col < matrix.shape[1] and matrix[i, col] == 0:
            col += 1
        if col == matrix.shape[1]:
            continue
        rank += 1
        if rank == limit:
            break
        pivot = matrix[i, col:]
        reciprocal = divide(field, divide(field, pivot[0], pivot[0]), pivot[0])
        for below in range(i + 1, len(matrix)):
            row = matrix[below, col:]
            if row[0] != 0:
                factor = multiply(field, row[0], reciprocal)
                for j in range(len(row)):
                    row[j] = subtract(field, row[j], multiply(field, factor, pivot[j]))
    return rank
