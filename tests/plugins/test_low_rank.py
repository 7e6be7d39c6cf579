import numpy as np
import pytest
from scipy import sparse

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.low_rank import METHODS, optimal_error, true_error, wide_noise
from sketchd import ConfigError, Extent, InputError, UpdateBatch
from sketchd.output.terminal import brief
from sketchd.testing import assert_close

WHOLE = ("row_wise", "three_pass")
ENTRY_WISE = [method for method in METHODS if method not in WHOLE]
REPLAYING = ("two_pass", "power", "columns")
every_method = pytest.mark.parametrize("method", METHODS)
whole_methods = pytest.mark.parametrize("method", WHOLE)

DECAYING = datasets.with_spectrum(0.8 ** np.arange(60), 90, 70)


def solve(method, *data, **options):
    return sketchd.solve("low_rank", *data, method=method, **options)


def rows(matrix, keys=None, cols=None):
    return UpdateBatch.from_matrix(matrix, keys, cols)


@pytest.mark.parametrize(("method", "within"), [("one_pass", 1.10), ("two_pass", 1.06)])
def test_movielens_at_the_default_eps(method, within):
    matrix = datasets.movielens()
    best, result = optimal_error(matrix, 10), solve(method, matrix, k=10).result
    assert true_error(matrix, result) < within * best < np.linalg.norm(matrix.data)


@pytest.mark.parametrize("data", [datasets.movielens, datasets.kos])
def test_one_pass_is_far_smaller_than_the_dense_matrix_either_way_round(data):
    for matrix in (data(), data().T):
        sketch = sketchd.create("low_rank", "one_pass", k=10).add(matrix)
        assert sketch.memory() < 0.3 * 8 * np.prod(matrix.shape)


@every_method
def test_factors_are_an_svd_near_the_best_with_the_error_reported(method):
    answer = solve(method, DECAYING, k=4, eps=0.05)
    result, values = answer.result, answer.result["singular_values"]
    error = true_error(DECAYING, result)
    assert error < 1.05 * optimal_error(DECAYING, 4) < np.linalg.norm(DECAYING)
    assert result["error"] == pytest.approx(error, rel=0.1)
    assert len(values) > 4 if method == "bicriteria" else len(values) == 4
    assert (np.diff(values) <= 0).all()
    for side in "uv":
        assert result[side].T @ result[side] == pytest.approx(np.eye(len(values)), abs=1e-9)
    assert answer.warnings == []


@every_method
def test_k_above_the_rank_gives_the_exact_factors_and_a_warning(method):
    matrix = datasets.with_spectrum([5, 1e-3], 60, 50)
    answer = solve(method, matrix, k=5)
    assert answer.result["singular_values"] == pytest.approx([5, 1e-3], rel=1e-6)
    assert answer.result["error"] < 1e-9
    assert answer.warnings == [
        "the data has rank 2 to within rounding, so there are fewer than k = 5 factors"
    ]


@every_method
def test_the_error_is_still_reported_at_the_least_size(method):
    results = [solve(method, DECAYING, k=6, size=6, seed=seed).result for seed in range(5)]
    ratios = [result["error"] / true_error(DECAYING, result) for result in results]
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


@every_method
def test_zeros_give_no_factors(method):
    answer = solve(method, np.zeros((4, 3)), k=2)
    assert (answer.result["row_keys"], answer.result["top"], answer.result["error"]) == ([], [], 0)
    assert "rank 0" in answer.warnings[0]


@every_method
@pytest.mark.parametrize("unit", [1e99, 1e-100])
def test_the_unit_does_not_matter(method, unit):
    plain, scaled = (solve(method, DECAYING * x, k=3).result for x in (1, unit))
    assert scaled["singular_values"] / unit == pytest.approx(plain["singular_values"])
    assert scaled["error"] / unit == pytest.approx(plain["error"])
    assert scaled["v"] == pytest.approx(plain["v"], abs=1e-7)


@pytest.mark.parametrize("method", ENTRY_WISE)
def test_factors_a_billion_times_weaker_than_the_first_are_found(method):
    matrix = datasets.with_spectrum([1e9, 3, 2, *[0.05] * 30], 80, 60)
    result = solve(method, matrix, k=3).result
    assert result["singular_values"][:3] == pytest.approx([1e9, 3, 2], rel=0.02)


@every_method
def test_deleted_keys_leave_the_result_even_with_fractions(method):
    junk = np.random.default_rng(0).random((20, 80)) * 10
    pieces = [rows(junk[i : i + 1], [f"junk {i}"]) for i in range(20)]
    stream = [*pieces, rows(DECAYING), *(piece.scaled(-1) for piece in pieces)]
    answer = solve(method, *stream, k=3)
    assert_close(answer.result, solve(method, DECAYING, k=3).result, 1e-8)
    assert answer.warnings == []


@every_method
def test_deleting_all_fractions_leaves_no_more_than_rounding(method):
    stream = [rows(DECAYING * share) for share in (0.1, 0.2)]
    stream += [batch.scaled(-1) for batch in stream]
    answer = solve(method, *stream, k=3)
    is_named = any("rank 0" in w or "far larger values were deleted" in w for w in answer.warnings)
    assert is_named or answer.result["singular_values"][0] < 1e-14


def nearly_rank_two():
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 4, (20, 2)) @ rng.integers(1, 4, (2, 8))
    matrix[3, 3] += 1
    return matrix.astype(float)


@pytest.mark.parametrize("method", ENTRY_WISE)
@pytest.mark.parametrize("size", [1e13, 1e15, 1.7e15, 4e15])
def test_a_huge_integer_cancels_exactly(method, size):
    matrix = nearly_rank_two()
    added, deleted = UpdateBatch.of([0], [0], [size]), UpdateBatch.of([0], [0], [-size / 4])
    answer = solve(method, added, deleted, rows(matrix), deleted.scaled(3), k=2)
    error = true_error(matrix, answer.result)
    assert error < 1.01 * np.linalg.norm(np.linalg.svd(matrix)[1][2:])
    assert answer.result["error"] == pytest.approx(error, abs=0.01)
    assert answer.warnings == []


@pytest.mark.parametrize("method", REPLAYING)
@pytest.mark.parametrize(("unit", "size"), [(1, 1e18), (1, 1e30), (0.1, 1e15)])
def test_rounding_from_a_deleted_outlier_gives_a_warning(method, unit, size):
    outlier = UpdateBatch.of([0], [0], [size])
    answer = solve(method, rows(nearly_rank_two() * unit), outlier, outlier.scaled(-1), k=2)
    assert "far larger values were deleted" in answer.warnings[0]


@pytest.mark.parametrize("method", REPLAYING)
def test_more_outliers_than_are_held_give_a_warning(method, monkeypatch):
    monkeypatch.setattr("sketchd_plugins.low_rank.outliers.ROOM", 0)
    outlier = UpdateBatch.of([0], [0], [1.7e15])
    answer = solve(method, rows(nearly_rank_two()), outlier, outlier.scaled(-1), k=2)
    assert "far larger values were deleted" in answer.warnings[0]


@pytest.mark.parametrize("method", REPLAYING)
@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_ordinary_deletions_give_no_warning_even_with_no_error(method, size):
    matrix = datasets.with_spectrum([50, 20], 60, 50)
    junk = rows(np.random.default_rng(0).normal(size=(70, 50)) * size)
    answer = solve(method, junk, rows(matrix), junk.scaled(-1), k=2)
    assert answer.result["singular_values"] == pytest.approx([50, 20])
    assert answer.warnings == []


@whole_methods
@pytest.mark.parametrize("size", [1e6, 1e9, 1e12, 1.7e15, 1e18])
def test_a_huge_retracted_row_cancels_or_gives_a_warning(method, size):
    matrix, outlier = nearly_rank_two(), rows(np.eye(1, 8) * size, ["gone"])
    answer = solve(method, rows(matrix), outlier, outlier.scaled(-1), k=2)
    is_named = any("far larger values were deleted" in w for w in answer.warnings)
    assert is_named or true_error(matrix, answer.result) < 1.01 * optimal_error(matrix, 2)


def test_top_names_the_heaviest_text_keys_and_signs_are_canonical():
    matrix = np.outer([1, -3, 2], [-4, 1, 2])
    batch = rows(matrix, ["ann", "<b>", "042"], ["naïve", "7", "x y"])
    (top,) = solve("one_pass", batch, k=1).result["top"]
    assert [item["key"] for item in top["rows"]] == ["<b>", "042", "ann"]
    assert [item["key"] for item in top["cols"]] == ["naïve", "x y", "7"]
    assert [item["value"] for item in top["cols"]] == pytest.approx(np.array([4, -2, -1]) / 21**0.5)
    assert top["rows"][0]["value"] == pytest.approx(3 / 14**0.5)


def test_one_pass_warns_when_its_factors_are_only_noise():
    matrix = sparse.eye_array(3000)
    answer = solve("one_pass", matrix, k=10, size=12)
    assert true_error(matrix, answer.result) > 3000**0.5
    assert "no better than zero" in answer.warnings[0]


def test_bicriteria_beats_the_best_rank_k_matrix_where_the_spectrum_falls():
    result = solve("bicriteria", DECAYING, k=4).result
    assert true_error(DECAYING, result) < 0.5 * optimal_error(DECAYING, 4)


def test_two_pass_beats_the_best_of_its_four_copies():
    matrix = datasets.slow_decay(120, 100)
    sketch = sketchd.create("low_rank", "two_pass", k=3, size=24).add(matrix)
    copies = []
    for block in np.split(sketch.state()["span"]["rows"], 4, axis=1):
        kept = np.linalg.svd(matrix @ np.linalg.qr(block)[0], compute_uv=False)[:3]
        copies.append(np.sqrt(np.sum(matrix**2) - np.sum(kept**2)))
    assert true_error(matrix, sketchd.finish(sketch, matrix).result) < min(copies)


def test_each_pass_of_power_lowers_the_error():
    matrix = datasets.slow_decay(150, 120)
    results = [solve("power", matrix, k=4, size=12, passes=n).result for n in range(2, 8)]
    errors = np.array([true_error(matrix, result) for result in results]) / optimal_error(matrix, 4)
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1.001 < 1.05 < errors[0]


@every_method
def test_it_reads_the_data_as_often_as_it_says(method):
    sketch = sketchd.create("low_rank", method, k=3).add(DECAYING)
    reads = [read(rows(DECAYING)) for read in sketch.replay()]
    assert 1 + len(reads) == sketch.passes


def test_columns_spans_its_factors_with_the_columns_that_it_names():
    matrix = datasets.slow_decay(150, 120)
    matrix[:, 77] *= 20
    result = solve("columns", matrix, k=3, size=20).result
    assert len(set(result["columns"])) == 20 and result["columns"][0] == "77"
    basis = np.linalg.qr(matrix[:, np.array(result["columns"], int)])[0]
    assert basis @ (basis.T @ result["u"]) == pytest.approx(result["u"], abs=1e-9)


@whole_methods
def test_whole_columns_give_the_transposed_answer(method):
    by_row = solve(method, DECAYING, k=3).result
    by_column = solve(method, DECAYING.T, k=3, inputs=["columns"]).result
    assert np.abs(by_column["u"]) == pytest.approx(np.abs(by_row["v"]), abs=1e-9)
    assert by_column["error"] == pytest.approx(by_row["error"])


@whole_methods
def test_a_row_is_replaced_by_retracting_it_first(method):
    old = rows(np.ones((5, 70)))
    answer = solve(method, old, old.scaled(-1), rows(DECAYING), k=3)
    assert_close(answer.result, solve(method, DECAYING, k=3).result, 1e-8)
    assert answer.warnings == []


@whole_methods
def test_a_column_named_twice_in_a_row_is_summed(method):
    whole = rows(DECAYING)
    halves = whole[np.repeat(np.arange(len(whole)), 2)]
    halves.values[:] /= 2
    halves.marks[1::2] = 0
    assert_close(solve(method, halves, k=3).result, solve(method, whole, k=3).result, 1e-8)


@whole_methods
@pytest.mark.parametrize("factor", [1, -0.5], ids=["sent twice", "wrong retraction"])
def test_a_row_that_is_not_whole_gives_a_warning(method, factor):
    answer = solve(method, rows(DECAYING), rows(DECAYING[:1]).scaled(factor), k=3)
    assert answer.result["error"] is None
    assert "a row key came twice, a retraction did not match" in answer.warnings[0]


@whole_methods
def test_an_error_lost_in_the_squares_gives_a_warning(method):
    answer = solve(method, datasets.with_spectrum([1e9, 3, 2, 1], 40, 30), k=3)
    assert answer.result["error"] is None
    assert "cannot resolve" in answer.warnings[0]


@whole_methods
def test_parts_of_rows_are_refused(method):
    with pytest.raises(ConfigError, match=r"needs whole rows.*Use method = 'one_pass'"):
        sketchd.create("low_rank", method, k=2, inputs=["entries"])
    with pytest.raises(InputError, match="needs whole rows"):
        solve(method, UpdateBatch.of([1], [2], [3.0]), k=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "k: is required"),
        ({"k": 5, "size": 4}, "size: must be at least k"),
        ({"k": 10, "eps": 1e-5}, "eps: .*raise eps or lower k"),
        ({"k": 2, "passes": 3}, "passes: unknown key"),
        ({"k": 2, "inputs": ["vector"]}, "sends a vector"),
    ],
)
def test_a_config_that_cannot_work_is_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        sketchd.create("low_rank", **options)


@every_method
def test_a_given_size_gets_the_promise_that_it_can_keep(method):
    def promise(**options):
        return sketchd.create("low_rank", method, k=4, **options).guarantee().eps

    size = sketchd.create("low_rank", method, k=4, eps=0.01).size
    assert promise(size=size) <= 0.01 < promise(size=size - 1)
    assert promise(size=4) is None


@pytest.mark.parametrize("method", ["one_pass", "two_pass", "columns"])
@pytest.mark.parametrize(("k", "eps"), [(1, 0.3), (20, 0.5)])
def test_the_promise_holds_away_from_the_defaults(method, k, eps):
    matrix = wide_noise(600, k, 200)
    best = optimal_error(matrix, k)
    results = (solve(method, matrix, k=k, eps=eps, seed=seed).result for seed in range(10))
    errors = sorted(true_error(matrix, result) for result in results)
    assert errors[-2] < (1 + eps) * best < np.linalg.norm(matrix.data)


@every_method
def test_planned_memory_is_real_memory(method):
    matrix = sparse.random_array((700, 300), density=0.05, random_state=0)
    sketch = sketchd.create("low_rank", method, k=5)
    planned = sketch.memory([Extent(700, 300, matrix.nnz)])
    assert planned == pytest.approx(sketch.add(matrix).memory(), rel=0.02)


def test_the_lower_bound_is_the_strongest_theorem_that_applies():
    def theorem(method, keys):
        sketch = sketchd.create("low_rank", method, k=10, eps=0.02)
        return sketch.lower_bound([Extent(keys, keys, keys)]).source.split()[-1]

    assert theorem("one_pass", 10**6) == "4.13"
    assert theorem("one_pass", 100) == theorem("two_pass", 10**6) == "4.14"


@every_method
def test_the_factors_above_the_noise_are_right_and_the_others_are_named(method):
    values = np.array([400, 200, 100, 20, 18, *[15] * 395])
    answer = solve(method, datasets.with_spectrum(values, 500, 400), k=5)
    found, above = answer.result["singular_values"], answer.result["above_noise"]
    assert 2 <= above <= 3 and found[3] < 0.9 * values[3]
    assert found[:above] == pytest.approx(values[:above], rel=0.1)
    assert found[above - 1] > answer.result["noise_floor"] >= found[above]
    (warning,) = answer.warnings
    assert f"factors {above + 1} to 5 do not stand above the sketch's noise" in warning


def test_the_size_that_the_warning_names_sharpens_the_factors():
    matrix = datasets.with_spectrum(np.array([100, 30, *[5] * 398]), 500, 400)
    (warning,) = solve("one_pass", matrix, k=2).warnings
    sharper = solve("one_pass", matrix, k=2, size=int(warning.split("size = ")[1].split()[0]))
    assert sharper.result["singular_values"] == pytest.approx([100, 30], rel=0.1)
    assert sharper.warnings == []


@pytest.mark.parametrize("method", ["one_pass", "bicriteria"])
@pytest.mark.parametrize("size", [1e6, 1e11, 1e16])
@pytest.mark.parametrize("values", [[0.0], [50, 20]], ids=["nothing", "two factors"])
def test_one_pass_does_not_take_rounding_for_factors(method, size, values):
    rng, matrix = np.random.default_rng(0), datasets.with_spectrum(values, 60, 50)
    junk = [rows(rng.normal(size=(70, 50)) * size) for _ in range(2)]
    answer = solve(method, rows(matrix), *junk, *(batch.scaled(-1) for batch in junk), k=5)
    assert len(answer.result["singular_values"]) <= np.count_nonzero(values)
    assert "far larger values were deleted" in answer.warnings[0]


def test_one_pass_notices_rounding_that_stays_in_one_entry():
    updates = UpdateBatch.of("aaab", "xxxy", [1e6 + 0.1, 0.2, -1e6 - 0.3, 7])
    assert "far larger values were deleted" in solve("one_pass", updates, k=2).warnings[0]
    assert solve("one_pass", np.diag([7, 1e-9]), k=2).warnings == []


def test_the_terminal_numbers_the_factors():
    lines = brief(solve("one_pass", np.diag([3, 2]), k=2).result["top"]).splitlines()
    assert lines == [
        "factor 1  rows 0 = 1",
        "          cols 0 = 1",
        "factor 2  rows 1 = 1",
        "          cols 1 = 1",
    ]
