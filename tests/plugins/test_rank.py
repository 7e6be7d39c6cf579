from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.rank import suitesparse_rank
from sketchd import ConfigError, Extent, Keys, UpdateBatch
from sketchd.packing import pack
from sketchd.toolkit import SparseSigns
from sketchd_plugins.rank import search
from sketchd_plugins.rank.compression import BUCKETS, crowding
from sketchd_plugins.rank.decimals import to_decimals, to_residues
from sketchd_plugins.rank.elimination import dense_rank
from sketchd_plugins.rank.field import is_prime, random_field
from sketchd_plugins.rank.lanczos import sparse_rank

FILES = ["494_bus", "Pd", "Ragusa16", "ash219", "bcspwr10", "plskz362", "west0067"]


def of_rank(rank, rows, cols, seed=0):
    """Both factors hold an identity block, so the rank is certain."""
    rng = np.random.default_rng(seed)
    left, right = rng.integers(-9, 10, (rows, rank)), rng.integers(-9, 10, (cols, rank))
    left[:rank] = right[:rank] = np.eye(rank)
    return left.astype(float) @ right.T


def entry(value, row=0, col=0):
    return UpdateBatch.of([row], [col], [value])


def passes_and_answer(sketch, batch):
    replay, passes = sketch.add(batch).replay(), 1
    try:
        while read := next(replay):
            passes += 1
            for start in range(0, len(batch), 5000):
                read(batch[start : start + 5000])
    except StopIteration as done:
        return passes, done.value


@pytest.mark.parametrize("name", FILES)
def test_suitesparse_against_exact_arithmetic(name):
    matrix, exact = datasets.suitesparse(name), suitesparse_rank(name)
    answer = sketchd.solve("rank", matrix, method="search")
    assert answer.result == {"rank": exact}
    assert bool(answer.warnings) == (name == "Pd")  # It alone has values of 16 and 17 digits.
    assert sketchd.solve("rank", matrix, method="decide", k=min(exact, 500)).result["at_least_k"]
    if exact < 500:
        result = sketchd.solve("rank", matrix, method="decide", k=exact + 1).result
        assert result == {"at_least_k": False, "rank": exact}


def test_one_entry_changes_the_rank_and_changes_it_back():
    sketch = sketchd.create("rank", "decide", k=51).add(of_rank(50, 1000, 1000) / 100)
    below = {"at_least_k": False, "rank": 50}
    assert sketch.estimate().result == below
    assert sketch.add(entry(1e-30, 700, 800)).estimate().result["at_least_k"]
    assert sketch.add(entry(-1e-30, 700, 800)).estimate().result == below


@pytest.mark.parametrize(
    "parts", [(0.1, 0.2, -0.3), (1e-40, 2e-40, -3e-40), (999999999999999.0, 1.0, -1e15)]
)
def test_decimals_cancel_as_decimals(parts):
    sketch = sketchd.create("rank", "decide", k=1)
    assert sketch.add(entry(parts[0])).add(entry(parts[1])).estimate().result["at_least_k"]
    assert sketch.add(entry(parts[2])).estimate() == sketchd.Answer(
        {"at_least_k": False, "rank": 0}
    )


def test_every_float_becomes_its_shortest_decimal():
    rng = np.random.default_rng(0)
    edges = np.concatenate([2.0 ** np.arange(-60, 70), 10.0 ** np.arange(-20, 25)])
    lengths, powers = rng.integers(1, 18, 10_000), rng.integers(-30, 12, 10_000)
    values = np.concatenate(
        [
            [float(f"{rng.integers(10**n)}e{e}") for n, e in zip(lengths, powers, strict=True)],
            rng.normal(size=10_000) * 10.0 ** rng.integers(-12, 18, 10_000),
            # Their decimals end in a 5, so two shorter ones can be equally near.
            rng.integers(1, 2**50, 5000) / 2.0 ** rng.integers(1, 12, 5000),
            rng.integers(1, 2**20, 5000) / 2.0 ** rng.integers(1, 30, 5000),
            *(edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf)),
            [0.0, -0.0, 5e-324, 2.2250738585072014e-308, 1e100, -1.2345678901234567e99],
        ]
    )
    field = random_field(1)
    prime, written = int(field.prime), [Fraction(repr(value)) for value in values.tolist()]
    expected = [x.numerator * pow(x.denominator, -1, prime) % prime for x in written]
    assert to_residues(field, values, *to_decimals(values)).tolist() == expected


@pytest.mark.parametrize("method", ["decide", "search"])
@pytest.mark.parametrize("value", [9007199254740993, -1.2345678901234567e80, 1e-320])
def test_a_value_beyond_the_precision_is_refused_until_it_is_deleted(method, value):
    sketch = sketchd.create("rank", method, k=5).add(np.eye(3)).add(entry(value))
    for _ in range(2):
        answer = sketchd.finish(sketch)
        assert set(answer.result.values()) == {None}
        assert "exceeds the precision" in answer.warnings[0]
        sketch.add(entry(-value, row=1))  # Another entry's negative must not clear it.
    answer = sketchd.finish(sketch.add(entry(value, row=1)).add(entry(value, 1)).add(entry(-value)))
    assert (answer.result["rank"], answer.warnings) == (3, [])


@pytest.mark.parametrize(
    ("value", "warns"),
    [(1 / 3, True), (0.1 + 0.2, True), (1e100, True), (2.0**53 - 1, False), (1e-100, False)]
    + [(float(f"9.99999999999999e{power}"), False) for power in (-12, -9, -1, 0, 13)],
)
def test_values_that_may_have_been_rounded_get_a_warning(value, warns):
    sketch = sketchd.create("rank", "decide", k=2).add(entry(value))
    answer = sketch.estimate()
    assert (answer.result["rank"], bool(answer.warnings)) == (1, warns)
    assert not sketch.add(entry(-value)).estimate().warnings


def test_a_determinant_equal_to_one_prime_fools_only_its_seed():
    prime = int(random_field(0).prime)
    matrix = [[prime // 2**31, -1], [prime % 2**31, 2**31]]
    found = [
        sketchd.solve("rank", matrix, method="decide", k=3, seed=seed).result["rank"]
        for seed in range(9)
    ]
    assert found == [1] + [2] * 8


def test_the_primality_test():
    odd = range(39, 3000, 2)
    assert [*filter(is_prime, odd)] == [n for n in odd if all(n % d for d in range(3, n))]
    assert is_prime(2**61 - 1)
    assert not is_prime(149491 * 747451 * 34233211)  # It passes every base up to 31.


def test_the_bound_on_crowding_holds_where_crowding_is_common():
    def crowded(size, seed):
        hashed = SparseSigns(seed, size, BUCKETS).matrix(Keys.of(range(12)))
        return structural_rank(sparse.csr_array(hashed.toarray())) < 12

    shares = {size: np.mean([crowded(size, seed) for seed in range(300)]) for size in (12, 16)}
    assert shares[12] > 0.05
    assert all(share <= crowding(12, size) for size, share in shares.items())
    assert crowding(12, 16) < 0.05


@pytest.mark.parametrize("shape", [(1, 1, 1), (0, 4, 5), (7, 30, 12), (7, 12, 30), (20, 20, 20)])
def test_elimination_and_lanczos_agree_with_a_known_rank(shape):
    matrix, field = of_rank(*shape)[::-1], random_field(3)
    residues = (matrix.astype(np.int64) % int(field.prime)).astype(np.uint64)
    rows, cols = np.nonzero(residues)
    for limit in (5, 99):
        expected = min(shape[0], limit)
        assert dense_rank(field, residues.copy(), limit) == expected
        assert sparse_rank(field, 1, rows, cols, residues[rows, cols], limit) == expected


@pytest.mark.parametrize(("rank", "passes"), [(0, 1), (7, 1), (8, 2), (63, 4), (64, 5)])
def test_search_doubles_until_it_passes_the_rank(rank, passes):
    sketch = sketchd.create("rank", "search", k=8)
    taken, answer = passes_and_answer(sketch, sketch.as_batch(of_rank(rank, 150, 120)))
    assert (taken, answer.result) == (passes, {"rank": rank})


def test_search_sums_the_corrections_to_a_sparse_matrix():
    keys = [f"key {i}" for i in range(600)]
    updates = [(keys, 0.1), (keys, 0.2), (keys[:100], -0.3)]
    parts = [UpdateBatch.of(rows, rows, np.full(len(rows), value)) for rows, value in updates]
    taken, answer = passes_and_answer(
        sketchd.create("rank", "search"), UpdateBatch.concatenate(parts)
    )
    assert (taken, answer.result) == (2, {"rank": 500})


def test_search_says_when_it_reaches_its_limit(monkeypatch):
    monkeypatch.setattr(search, "MAX_RANK", 100)
    answer = sketchd.solve("rank", of_rank(110, 120, 120), method="search")
    assert answer.result == {"rank": None}
    assert "at least 100" in answer.warnings[0]


def test_state_is_exact_under_any_order_and_merging():
    rng = np.random.default_rng(0)
    batch = UpdateBatch.of(*rng.integers(0, 50, (2, 999)), rng.normal(size=999))
    whole, first, second = (sketchd.create("rank", "decide", k=10) for _ in range(3))
    order = rng.permutation(999)
    first.add(batch[order[:500]]).merge(second.add(batch[order[500:]]))
    assert pack(first.state()) == pack(whole.add(batch).state())


def test_memory_depends_on_k_alone():
    sketch, extents = sketchd.create("rank", "decide", k=500), [Extent(10**9, 10**9, 10**12)]
    assert sketch.memory(extents) == sketch.add(np.eye(700)).memory() < 13 * 500**2
    assert sketch.lower_bound(extents).bytes == 500**2 / 8


def test_decide_needs_k():
    with pytest.raises(ConfigError, match="k: is required"):
        sketchd.create("rank")
