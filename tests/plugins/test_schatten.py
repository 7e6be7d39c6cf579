import itertools
import re

import numpy as np
import pytest

import sketchd
from benchmarks import datasets
from benchmarks.plugins.schatten_inputs import blocks, churned, exact_norm, hidden_blocks, scattered
from sketchd import ConfigError, Extent, UpdateBatch
from sketchd.packing import pack
from sketchd_plugins.schatten import cycles
from sketchd_plugins.schatten.entries import Entries

METHODS = ("sample", "bilinear")


def answers(matrix, seeds, **params):
    params.setdefault("n", matrix.shape[0])
    params.setdefault("method", "sample")
    batch = UpdateBatch.from_matrix(matrix)
    return [sketchd.solve("schatten", batch, seed=seed, **params) for seed in range(seeds)]


def values(matrix, seeds, **params):
    return np.array([answer.result["value"] for answer in answers(matrix, seeds, **params)])


def covers(answer, exact):
    return answer.result["low"] <= exact <= answer.result["high"]


@pytest.mark.parametrize("p", [4, 6])
@pytest.mark.parametrize(
    ("method", "load"),
    [
        ("sample", lambda: datasets.suitesparse("bcspwr10")),
        ("sample", lambda: datasets.suitesparse("Pd")),
        ("bilinear", datasets.movielens),
    ],
    ids=["bcspwr10", "Pd", "MovieLens"],
)
def test_real_matrices_are_within_eps(method, load, p):
    matrix = load()
    exact = exact_norm(matrix, p)
    assert np.linalg.norm(matrix.data) > 1.15 * exact, "the Frobenius norm would pass"
    assert values(matrix, 8, method=method, p=p) == pytest.approx(exact, rel=0.1)


def test_a_million_rows_with_deletions_in_a_third_of_their_space():
    matrix = scattered(10**6)
    sketch = sketchd.create("schatten", "sample", p=4, n=10**6)
    for batch in churned(matrix):
        sketch.update(batch)
    answer, exact = sketch.estimate(), exact_norm(matrix, 4)
    within_rows = np.sum(matrix.power(2).sum(axis=1) ** 2) ** 0.25
    assert within_rows < 0.92 * exact
    assert answer.result["value"] == pytest.approx(exact, rel=0.04)
    assert covers(answer, exact) and all("hidden block" in w for w in answer.warnings)
    assert sketch.memory() < 24 * matrix.nnz / 3


def test_memory_at_ten_million_rows_is_a_tenth_of_the_entries():
    sketch = sketchd.create("schatten", "sample", p=4, n=10**7)
    assert sketch.memory([Extent(10**7, 10**7, 3 * 10**7)]) <= 24 * 3 * 10**7 / 10


@pytest.mark.parametrize("method", METHODS)
def test_planned_memory_is_the_size_of_the_state(method):
    sketch = sketchd.create("schatten", method, n=5000).add(scattered(5000))
    planned = sketch.memory([Extent(5000, 5000, 15_000)])
    assert planned == pytest.approx(len(pack(sketch.state())), rel=0.01)
    assert 0 < sketch.lower_bound([Extent(5000, 5000, 15_000)]).bytes < planned


@pytest.mark.parametrize("p", [2, 4, 6, 8])
def test_the_cycle_sum_is_unbiased_over_every_possible_draw(p):
    matrix = np.array([[3.0, -1, 0], [1, 2, 2], [0, 1, -3]])
    rows, cols = matrix.nonzero()
    entries = Entries(np.zeros_like(rows), rows, cols, matrix[rows, cols])
    chances = np.abs(entries.values) / 3
    estimates = []
    for draws in itertools.product([1 / 6, 3 / 6, 5 / 6], repeat=3):
        kept = np.array(draws)[rows] < chances
        sample = cycles.Sample(entries[kept], chances[kept], np.zeros(kept.sum()))
        estimates.append(cycles.cycle_sum(sample, p)[0])
    assert np.mean(estimates) == pytest.approx(exact_norm(matrix, p) ** p)
    assert np.std(estimates) > 0


@pytest.mark.parametrize(("rows", "p"), [(30, 2), (30, 4), (30, 16), (1200, 6)])
def test_a_matrix_that_fits_is_answered_exactly(rows, p):
    matrix = np.pi * scattered(rows)
    exact = np.linalg.norm(np.linalg.svd(matrix.toarray(), compute_uv=False), p)
    (answer,) = answers(matrix, 1, p=p, size=20_000)
    assert answer.result["value"] == pytest.approx(exact, rel=1e-9)
    assert covers(answer, exact) and answer.result["high"] < 1.001 * answer.result["low"]


def test_a_row_that_deletions_leave_heavy_is_found_under_text_keys():
    names = [f"key {i}" for i in range(10_000)]
    matrix = hidden_blocks(10_000, 4, 1, (1, 3), weight=50)
    junk = UpdateBatch.from_matrix(1e4 * scattered(10_000), names, names)
    real = UpdateBatch.from_matrix(matrix, names, [*names, "x", "y"])
    answer = sketchd.solve("schatten", junk, real, junk.scaled(-1), method="sample", n=10_000)
    assert exact_norm(matrix, 4) > 2 * exact_norm(matrix[1:], 4)
    assert answer.result["value"] == pytest.approx(exact_norm(matrix, 4), rel=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_integer_state_is_the_same_to_the_bit_after_deletions_and_merging(method):
    matrix = scattered(3000)
    direct, merged = (sketchd.create("schatten", method, n=3000) for _ in range(2))
    for batch in churned(matrix):
        merged.merge(sketchd.create("schatten", method, n=3000).add(batch))
    assert pack(merged.state()) == pack(direct.add(matrix).state())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e99, 1e-100])
def test_extreme_values_only_scale_the_answer(method, factor):
    plain, scaled = (values(f * scattered(5000), 1, method=method, p=6) for f in (1, factor))
    assert scaled / factor == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_no_data_has_norm_zero(method):
    answer = sketchd.create("schatten", method, n=100).estimate()
    assert answer == sketchd.Answer({"value": 0, "low": 0, "high": 0})


@pytest.mark.parametrize("method", METHODS)
def test_rounding_left_by_deletions_is_harmless(method):
    junk, matrix = 1e3 * np.pi * scattered(5000, seed=1), scattered(5000) / 10
    sketch = sketchd.create("schatten", method, n=5000)
    sketch.add(0.1 * junk).add(0.2 * junk).add(-0.3 * junk)
    assert 0 < sketch.estimate().result["high"] < 1e-8
    assert sketch.add(matrix).estimate().result["value"] == pytest.approx(
        exact_norm(matrix, 4), rel=0.1
    )


def with_hub(length):
    matrix = scattered(10_000).tolil()
    matrix[0, :length] = 3
    return matrix.tocsr()


@pytest.mark.parametrize(
    "make",
    [lambda: with_hub(3000), lambda: with_hub(3000).T, lambda: np.ones((300, 300))],
    ids=["one dense row", "one dense column", "all dense"],
)
def test_a_matrix_that_is_not_sparse_gets_a_warning_and_honest_bounds(make):
    matrix = make()
    for answer in answers(matrix, 3):
        assert 'method = "bilinear"' in answer.warnings[0]
        assert covers(answer, exact_norm(matrix, 4))


@pytest.mark.parametrize(("p", "count"), [(4, 16), (6, 1)])
def test_a_miss_on_blocks_hidden_in_the_identity_comes_with_a_warning(p, count):
    matrix = hidden_blocks(10_000, p, count, (2, 2), 1.5)
    exact = exact_norm(matrix, p)
    misses = [a for a in answers(matrix, 20, p=p) if abs(a.result["value"] / exact - 1) > 0.1]
    assert len(misses) >= 2
    assert all("rely on low and high" in " ".join(answer.warnings) for answer in misses)


@pytest.mark.parametrize("seed", [35, 71, 100])
def test_high_allows_for_the_rest_of_a_block_that_was_drawn_in_part(seed):
    matrix = hidden_blocks(10_000, 6, 1, (2, 2), 1.5)
    answer, exact = (
        sketchd.solve("schatten", matrix, method="sample", p=6, n=10_000, seed=seed),
        exact_norm(matrix, 6),
    )
    assert answer.result["value"] < 0.92 * exact
    assert covers(answer, exact)


@pytest.mark.parametrize("side", [3, 4, 8, 32])
def test_a_miss_on_a_larger_hidden_block_warns_and_says_how_far_it_could_be(side):
    matrix = hidden_blocks(10_000, 4, 1, (side, side), 1)
    exact = exact_norm(matrix, 4)
    assert exact_norm(matrix[side:], 4) < 0.85 * exact
    assert values(matrix, 2, method="bilinear") == pytest.approx(exact, rel=0.1)
    misses = [a for a in answers(matrix, 20) if a.result["value"] < 0.9 * exact]
    assert misses
    for answer in misses:
        assert float(re.search(r"hidden block .* to (\S+)\. ", answer.warnings[-1])[1]) > exact


def test_no_hidden_block_is_feared_where_none_could_matter():
    for matrix, p in (hidden_blocks(10_000, 4, 1, (1, 3), 1e8), 4), (scattered(10_000), 2):
        assert not any("hidden" in "".join(a.warnings) for a in answers(matrix, 5, p=p))


def test_a_sample_with_too_many_walks_is_thinned_without_bias(monkeypatch):
    matrix = blocks(9000, 3)
    full = values(matrix, 10)
    monkeypatch.setattr(cycles, "MAX_WALKS", 5000)
    thinned = values(matrix, 10)
    assert (thinned != full).all()
    assert np.mean(thinned) == pytest.approx(exact_norm(matrix, 4), rel=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_far_more_rows_than_planned_gets_a_warning(method):
    matrix = blocks(200_000, 2)
    for answer in answers(matrix, 3, method=method, n=100):
        assert "aise n" in answer.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_smaller_eps_is_met(method):
    matrix = blocks(4500, 3)
    errors = [
        np.abs(values(matrix, 6, method=method, eps=eps) / exact_norm(matrix, 4) - 1).max()
        for eps in (0.03, 0.5)
    ]
    assert errors[0] < 0.03 < errors[1] < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_the_guarantee_follows_from_size(method):
    size = sketchd.create("schatten", method, n=10_000).size
    same, half, least = (
        sketchd.create("schatten", method, n=10_000, size=s).guarantee().eps
        for s in (size, size // 2, 1)
    )
    assert same == pytest.approx(0.1, rel=0.02)
    assert 0.15 < half < least == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [1, 3, 2.5, 0, -2, 18])
def test_any_other_p_is_sent_to_spectral_sum(method, p):
    with pytest.raises(ConfigError, match=r"p: must be an even integer.*spectral_sum"):
        sketchd.create("schatten", method, p=p)


@pytest.mark.parametrize("method", METHODS)
def test_a_sketch_too_large_to_hold_is_refused(method):
    with pytest.raises(ConfigError, match=r"n: .*GiB.*spectral_sum"):
        sketchd.create("schatten", method, p=16, n=10**11)
