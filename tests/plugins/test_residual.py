import numpy as np
import pytest
from scipy import sparse

import sketchd
from benchmarks import datasets
from benchmarks.plugins import residual_table
from sketchd import ConfigError, Extent, UpdateBatch
from sketchd_plugins.residual.determinants import Determinants

METHODS = ["osnap", "countsketch", "gaussian"]


def results(matrix, seeds=10, **options):
    options.setdefault("method", "osnap")
    batch = UpdateBatch.from_matrix(matrix)
    return [sketchd.solve("residual", batch, seed=seed, **options).result for seed in range(seeds)]


def mean_error(runs, field, exact):
    return np.mean([abs(run[field] / exact - 1) for run in runs])


def covered(runs, exact):
    return np.mean([run["low"] <= exact <= run["high"] for run in runs])


@pytest.mark.parametrize("size", [50, 100])
def test_table_1_on_movielens(size):
    for k, paper in zip((5, 10, 20), residual_table.PAPER["osnap", "MovieLens", size], strict=True):
        uncorrected, value, share, _ = residual_table.cell("osnap", "MovieLens", size, k, 10)
        assert uncorrected == pytest.approx(paper, abs=0.02)
        assert value <= paper / 4
        assert share >= 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "values",
    [np.ones(300), np.ones(40), np.arange(1, 301) ** -0.5, np.append(np.full(10, 8), np.ones(290))],
    ids=["identity-like", "rank 40", "power law", "spikes on a floor"],
)
def test_the_correction_removes_most_of_the_bias(method, values):
    runs = results(datasets.with_spectrum(values, 300, 300), method=method, k=10, size=100)
    exact = np.linalg.norm(values[10:])
    assert mean_error(runs, "value", exact) < mean_error(runs, "uncorrected", exact) / 4
    assert covered(runs, exact) >= 0.9


def test_the_curve_follows_every_rank_across_wide_gaps():
    values = np.concatenate([[1e9], np.full(3, 1e3), np.arange(1, 200) ** -0.5])
    exact = [np.linalg.norm(values[j:]) for j in range(9)]
    runs = results(datasets.with_spectrum(values, 300, 250), k=8, size=200)
    np.testing.assert_allclose(np.mean([run["curve"] for run in runs], axis=0), exact, rtol=0.1)
    assert all(run["curve"][-1] == run["value"] for run in runs)


def test_a_small_gap_at_k_is_not_smoothed_over():
    runs = results(datasets.with_spectrum(np.append(np.ones(10), 0.6), 200, 200), k=10, size=200)
    assert mean_error(runs, "value", 0.6) < 0.1


def test_measured_determinants_are_unbiased_and_whitened():
    rng, size, squares = np.random.default_rng(0), 60, 1 / np.arange(1, 201)
    misfits = []
    for _ in range(200):
        left, right = rng.normal(size=(2, size, len(squares)))
        values = np.linalg.svd(left * np.sqrt(squares) @ right.T / size, compute_uv=False)
        measured = Determinants.measure(values**2, [size, size], 5)
        misfits.append(measured.misfit(squares, np.ones(len(squares)))[-2:])
    # The two directions with the most noise. Their signs are arbitrary.
    np.testing.assert_allclose(np.mean(np.square(misfits), axis=0), 1, atol=0.3)


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_of_rank_k_has_no_residual(method):
    matrix = datasets.with_spectrum(np.array([5.0, 3, 1]), 100, 80)
    answer = sketchd.solve("residual", matrix, method=method, k=5, size=100)
    assert answer.result["value"] == answer.result["low"] == 0
    assert answer.result["high"] < 1e-10
    assert list(answer.result["curve"] > 0) == [True] * 3 + [False] * 3
    assert "rank 5 or less" in answer.warnings[0]


@pytest.mark.parametrize("method", ["osnap", "countsketch"])
def test_a_few_lone_keys_get_a_warning_and_a_wider_interval(method):
    options = {"method": method, "k": 10, "size": 100}
    answers = [sketchd.solve("residual", np.eye(11), seed=seed, **options) for seed in range(40)]
    runs = [answer.result for answer in answers]
    assert min(run["value"] for run in runs) < 0.6
    assert covered(runs, 1) >= 0.9
    assert np.mean(["gaussian" in " ".join(answer.warnings) for answer in answers]) >= 0.9


def test_ordinary_data_gets_no_warning():
    for matrix in (datasets.slow_decay(300, 200), sparse.eye_array(2000)):
        assert sketchd.solve("residual", matrix, k=10, size=100).warnings == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_extreme_values_only_scale_the_answer(method, scale):
    matrix = datasets.slow_decay(80, 60)
    plain, scaled = (
        results(m, 1, method=method, k=3, size=40)[0] for m in (matrix, matrix * scale)
    )
    for field, number in plain.items():
        np.testing.assert_allclose(scaled[field] / scale, number, rtol=1e-6)


def test_no_data_has_no_residual():
    answer = sketchd.create("residual", k=2, size=20).estimate()
    assert (answer.result["value"], answer.result["high"], answer.warnings) == (0, 0, [])


def test_at_rank_zero_it_is_the_norm():
    matrix = datasets.slow_decay(200, 150)
    assert mean_error(results(matrix, k=0, size=100), "value", np.linalg.norm(matrix)) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_size_and_eps_imply_each_other(method):
    sized = sketchd.create("residual", method, k=4, eps=0.2, delta=0.01)
    direct = sketchd.create("residual", method, k=4, size=sized.size, delta=0.01)
    assert direct.guarantee().eps == pytest.approx(0.2, rel=0.01)
    extents = [Extent(10**6, 10**6, 10**8)]
    assert sized.lower_bound(extents).bytes < sized.memory(extents) == sized.memory()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 10, "size": 20}, "size: must be at least"),
        ({"k": 10, "eps": 0.001}, "eps: raise it"),
        ({"k": 1, "inputs": ["vector"]}, "sends a vector"),
    ],
)
def test_a_config_that_cannot_work_is_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        sketchd.create("residual", **options)
