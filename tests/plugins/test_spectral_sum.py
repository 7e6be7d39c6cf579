from typing import get_args

import numpy as np
import pytest
from scipy import sparse

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.spectral_sum import exact_sum, hidden_spike, problem
from sketchd import ConfigError, Extent, UpdateBatch
from sketchd.testing import check_plugin
from sketchd_plugins.spectral_sum import LanczosSum
from sketchd_plugins.spectral_sum.functions import SHRINKERS, Name

SPECTRUM = 30 / np.arange(1, 201) ** 0.7
MATRIX = datasets.with_spectrum(SPECTRUM, 300, 200)


def options_for(function):
    special = {"nuclear": {}, "schatten": {"p": 2.5}, "ky_fan": {"k": 5}}
    usual = {"c": 1.5, "alpha": 0.5} if function in SHRINKERS else {"c": 1.5}
    return {"function": function, **special.get(function, usual)}


def solve(*data, **options):
    return sketchd.solve("spectral_sum", *data, method="lanczos", **options)


def assert_right(answer, exact, eps=0.1):
    assert answer.warnings == []
    assert answer.result["value"] == pytest.approx(exact, rel=eps, abs=0)
    assert answer.result["low"] <= exact <= answer.result["high"]


@pytest.mark.parametrize("function", get_args(Name))
def test_every_function_matches_a_full_svd(function):
    options = options_for(function)
    exact = exact_sum(SPECTRUM, **options)
    flat = np.full(200, np.sqrt(np.mean(SPECTRUM**2)))
    assert exact_sum(flat, **options) != pytest.approx(exact, rel=0.05)
    for seed in range(2):
        assert_right(solve(MATRIX, eps=0.05, seed=seed, **options), exact, 0.05)


@pytest.mark.parametrize("function", get_args(Name))
def test_a_narrow_matrix_is_exact_in_two_passes(function):
    options, narrow = options_for(function), 3 * MATRIX[:, :12]
    exact = exact_sum(np.linalg.svd(narrow, compute_uv=False), **options)
    for matrix in (narrow, narrow.T):
        answer = solve(matrix, **options)
        assert_right(answer, exact, 1e-9)
        assert answer.result["passes"] == 2


@pytest.mark.parametrize(
    "options",
    [
        {"function": "nuclear"},
        {"function": "ky_fan", "k": 10},
        {"function": "shrink_frobenius", "c": 12.0},
        {"function": "huber", "c": 25.0},
        {"function": "tukey", "c": 25.0},
    ],
    ids=lambda options: options["function"],
)
def test_movielens_within_five_percent(options):
    case = problem(datasets.movielens, options)
    verdict = case.judge(solve(*case.data, eps=0.05, **options).result)
    assert verdict.error < 0.05 < case.trivial_error
    assert verdict.covered


@pytest.mark.parametrize(("name", "order"), [("frobenius", "fro"), ("nuclear", "nuc")])
def test_shrinkers_minimize_their_loss(name, order):
    # A signal x among noise is seen as y, with its vectors at these angles to the true ones.
    x, alpha = 1.6, 0.4
    y = np.sqrt((x + 1 / x) * (x + alpha / x))
    cosines = np.sqrt((x**4 - alpha) / (x**4 + np.array([alpha, 1]) * x**2))
    left, right = np.transpose([cosines, np.sqrt(1 - cosines**2)])
    trials = np.linspace(0, y, 2001)
    errors = trials[:, None, None] * np.outer(left, right) - np.diag([x, 0])
    best = trials[np.linalg.norm(errors, order, axis=(1, 2)).argmin()]
    answer = solve(np.array([[y]]), function=f"shrink_{name}", alpha=alpha)
    assert answer.result["value"] == pytest.approx(best, abs=2e-3)


def test_the_answer_counts_its_passes():
    sketch = sketchd.create("spectral_sum", "lanczos").add(MATRIX)
    batch, passes, reads = sketch.as_batch(MATRIX), sketch.replay(), 1
    with pytest.raises(StopIteration) as done:
        while True:
            next(passes)(batch)
            reads += 1
    assert 3 < done.value.value.result["passes"] == reads < sketch.passes


def test_too_few_passes_give_a_warning_and_honest_bounds():
    answer = solve(MATRIX, passes=3)
    assert answer.result["low"] < SPECTRUM.sum() < answer.result["high"]
    assert answer.result["passes"] == 3
    assert "raise passes" in answer.warnings[0]
    assert solve(hidden_spike(), function="ky_fan", k=1, passes=3).result["high"] is None


def test_one_value_just_above_many_is_found():
    spike = sparse.diags_array(np.append(1.3, np.ones(20_000)))
    assert_right(solve(spike, function="ky_fan", k=1), 1.3, 0.01)
    assert_right(
        solve(spike, function="shrink_operator", c=0.6),
        exact_sum(np.array([1.3]), "shrink_operator", c=0.6),
    )


def test_repeated_values_all_count():
    assert_right(solve(sparse.eye_array(500), function="ky_fan", k=60), 60, 1e-9)
    assert_right(solve(sparse.eye_array(500)), 500)


def test_deleted_keys_leave_no_trace():
    data = UpdateBatch.from_matrix(np.round(1000 * MATRIX))
    junk = UpdateBatch.of(["gone", "gone", 3], [5, "too", "too"], [1e6, -3e6, 2e6])
    sketch = sketchd.create("spectral_sum", "lanczos").add(junk).add(data).add(junk.scaled(-1))
    assert (len(sketch.rows.items()[0]), len(sketch.cols.items()[0])) == (300, 200)
    answer = sketchd.finish(sketch, junk, data, junk.scaled(-1))
    # Only `high` differs: it allows for the rounding that the junk leaves.
    for field in ("value", "low", "passes"):
        assert answer.result[field] == pytest.approx(solve(data).result[field])


@pytest.mark.parametrize("keys", [5, 100])
def test_float_residue_is_not_reported_as_data(keys):
    values = np.random.default_rng(0).random(keys)
    batches = [UpdateBatch.of(range(keys), range(keys), values * x) for x in (0.1, 0.2, -0.3)]
    answer = solve(*batches)
    assert answer.result["value"] == 0 < answer.result["high"] < 1e-10
    assert "rounding" in answer.warnings[0]


@pytest.mark.parametrize("size", [1e12, 1e15, 1e17, 1e18, 1e30])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("flip", [False, True])
def test_a_deleted_outlier_leaves_honest_bounds(size, width, flip):
    matrix = np.random.default_rng(0).integers(1, 5, (20, 3))
    outlier = UpdateBatch.from_matrix(np.full((1, width), size))
    stream = [UpdateBatch.from_matrix(matrix), outlier, outlier.scaled(-1)]
    answer = solve(*(batch.transposed() if flip else batch for batch in stream))
    exact, result = np.linalg.norm(matrix, "nuc"), answer.result
    assert result["low"] <= exact
    assert result["high"] is None or exact <= result["high"]
    assert result["value"] == pytest.approx(exact, rel=0.1) or "rounding" in answer.warnings[0]


@pytest.mark.parametrize("size", [1, 0.1, 1e18])
def test_a_matrix_that_was_deleted_sums_to_zero(size):
    batch = UpdateBatch.from_matrix(np.random.default_rng(0).integers(1, 5, (20, 3)) * size)
    answer = solve(batch, batch.scaled(-1))
    assert answer.result["value"] == answer.result["low"] == 0
    assert size != 1 or (answer.result["high"], answer.warnings) == (0, [])


def test_values_lost_under_a_huge_one_widen_the_interval():
    answer = solve(sparse.diags_array(np.append(1e10, np.ones(99))), function="tukey")
    assert answer.result["low"] <= 100 / 6 <= answer.result["high"]
    assert "rounding" in answer.warnings[0]


@pytest.mark.parametrize("scale", [1e-99, 1e99])
def test_extreme_values(scale):
    assert_right(solve(MATRIX * scale), scale * SPECTRUM.sum())
    assert_right(solve(MATRIX * scale, function="schatten", p=500), scale * SPECTRUM[0])
    huber = scale**2 * exact_sum(SPECTRUM, "huber")
    assert_right(solve(MATRIX * scale, function="huber", c=scale), huber)


def test_a_norm_too_large_for_a_float_is_none():
    answer = solve(np.eye(50), function="schatten", p=0.001)
    assert answer.result["value"] is None
    assert "raise p" in answer.warnings[0]


def test_no_data_sums_to_zero():
    result = solve(np.zeros((3, 3))).result
    assert result == {"value": 0, "low": 0, "high": 0, "passes": 1}


def test_ky_fan_keeps_the_contract():
    check_plugin(LanczosSum, [sketchd.Input()], function="ky_fan", k=3)


def test_planned_memory_is_near_the_real():
    sketch = sketchd.create("spectral_sum", "lanczos").add(MATRIX)
    assert sketch.memory([Extent(300, 200, 60_000)]) == pytest.approx(sketch.memory(), rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": "schatten"}, "p: is required"),
        ({"function": "ky_fan"}, "k: is required"),
        ({"p": 3}, "p: function 'nuclear' takes none"),
        ({"function": "huber", "alpha": 0.5}, "alpha: function 'huber' takes none"),
        ({"function": "ky_fan", "k": 10, "size": 10}, "size: must be at least 14"),
        ({"function": "hubber"}, "Did you mean 'huber'"),
    ],
)
def test_a_config_that_cannot_work_is_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        sketchd.create("spectral_sum", **options)
