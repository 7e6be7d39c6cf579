from collections import defaultdict
from fractions import Fraction
from functools import cache, partial
from heapq import heapify, heappop, heappush

import numpy as np
from scipy import sparse

from benchmarks import datasets
from benchmarks.calibration.trial import Case, Problem, Verdict


def exact_rank(entries):
    """The rank of (row, col, Fraction) triples.

    Full rank modulo a prime proves full rank, and is far quicker than fractions.
    """
    entries, p = list(entries), 2**31 - 1
    full = min(len({entry[side] for entry in entries}) for side in (0, 1))
    residues = [(i, j, v.numerator * pow(v.denominator, -1, p) % p) for i, j, v in entries]
    if eliminate(residues, lambda x: pow(x, -1, p), lambda x: x % p) == full:
        return full
    return eliminate(entries, lambda x: 1 / x, lambda x: x)


def eliminate(entries, invert, reduce):
    """Gaussian elimination, shortest row first to limit fill."""
    rows, users = defaultdict(dict), defaultdict(set)
    for i, j, value in entries:
        if value:
            rows[i][j] = value
            users[j].add(i)
    queue, rank = [(len(row), i) for i, row in rows.items()], 0
    heapify(queue)
    while queue:
        length, i = heappop(queue)
        if not length or length != len(rows.get(i, ())):
            continue
        pivot, rank = rows.pop(i), rank + 1
        for j in pivot:
            users[j].remove(i)
        col = min(pivot, key=lambda j: len(users[j]))
        for other in list(users[col]):
            row = rows[other]
            factor = row[col] * invert(pivot[col])
            for j, value in pivot.items():
                row[j] = reduce(row.get(j, 0) - factor * value)
                users[j].add(other)
                if not row[j]:
                    del row[j]
                    users[j].remove(other)
            heappush(queue, (len(row), other))
    return rank


@cache
def suitesparse_rank(name):
    """From the decimals in the file, which never become floats."""
    header, *lines = datasets.data_path(f"suitesparse/{name}.mtx").read_text().splitlines()
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[header.split()[-1]]
    entries = []
    for i, j, *text in [line.split() for line in lines if not line.startswith("%")][1:]:
        value = Fraction(text[0] if text else 1)
        entries += [(i, j, value), (j, i, value * mirror * (i != j))]
    return exact_rank(entries)


def problem(matrix, rank, k=None):
    """Judged against the rank, or against `at_least_k` where the rank is k or more."""
    reached = k is not None and rank >= k

    def judge(result):
        return Verdict(float(not result["at_least_k"] if reached else result["rank"] != rank))

    return Problem([matrix], judge, trivial_error=float(rank > 0))


def computed(make, k=None):
    matrix = sparse.coo_array(make())
    decimals = (Fraction(repr(value)) for value in matrix.data.tolist())
    return problem(matrix, exact_rank(zip(matrix.row, matrix.col, decimals, strict=True)), k)


def from_file(name, k=None):
    return problem(datasets.suitesparse(name), suitesparse_rank(name), k)


def repeated(make):
    """Twenty columns and ten of their negatives, so that the rank is not the width."""
    matrix = datasets.dense(make(60, 20))
    return np.hstack([matrix, -matrix[:, :10]])


def first_rows(load):
    """Thirty rows and the sums of ten pairs of them."""
    rows = load()[:30]
    return sparse.vstack([rows, rows[:10] + rows[10:20]])


def whole_movielens():
    """All 610 users and the sums of ten pairs of them, so that the rank is not the height."""
    users = datasets.movielens()
    matrix = sparse.vstack([users, users[:10] + users[10:20]])
    # The least nonzero singular value is near 3, so floats can judge.
    return problem(matrix, np.linalg.matrix_rank(matrix.toarray()))


def cases():
    for method, params in (("decide", {"k": 40}), ("search", {"k": 8})):
        case = partial(Case, "rank", method, params=params)
        for name, load in (("MovieLens", datasets.movielens), ("KOS", datasets.kos)):
            yield case(f"{name}, 30 rows", partial(computed, partial(first_rows, load)))
        yield case("Ragusa16", partial(from_file, "Ragusa16"))
        for name, make in datasets.HARD.items():
            hard = partial(computed, partial(repeated, make))
            yield case(name, hard, quick=name == "ill conditioned")
        slow = partial(computed, partial(repeated, datasets.slow_decay))
        yield case("cancellation", slow, cancellation=True)
    yield Case("rank", "search", "plskz362", partial(from_file, "plskz362"))
    yield Case("rank", "decide", "MovieLens, whole", whole_movielens, {"k": 611})
    yield Case("rank", "decide", "Pd", partial(from_file, "Pd", 100), {"k": 100})
    # Every key of a diagonal needs a bucket of its own, which makes it the worst.
    loose = {"k": 100, "delta": 0.05}
    yield Case(
        "rank", "decide", "diagonal, delta 0.05", partial(problem, np.eye(100), 100, 100), loose
    )
    yield Case("rank", "search", "diagonal, delta 0.05", partial(problem, np.eye(99), 99), loose)
