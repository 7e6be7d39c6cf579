import json

import numpy as np
import pytest
from scipy import sparse

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.pca import Truth, components_by_position, spikes
from sketchd import ConfigError, Extent, Input, InputError, Shape, UpdateBatch
from sketchd.api.registry import installed
from sketchd.packing import pack, unpack
from sketchd.testing import assert_close, check_plugin
from sketchd_plugins.pca import methods
from tests.jobs import run_files

K = 3
#: Parameters, columns, and the error allowed. The wide rows have so few directions that the sketch
#: holds them all, and any error is rounding.
NARROW, WIDE = ({"k": K}, 12, 1e-9), ({"k": K, "size": 40}, 90, 1e-7)
both = pytest.mark.parametrize(("params", "cols", "error"), [NARROW, WIDE], ids=["narrow", "wide"])


def rows(count, cols, mean=0.0, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.random.default_rng(99).normal(size=(8, cols)) * 0.7 ** np.arange(8)[:, None]
    return rng.normal(size=(count, 8)) @ loadings + mean * (2 + np.cos(np.arange(cols)))


def assert_matches(answer, matrix, error, weights=None, center=True, scale=False):
    weights = np.ones(len(matrix)) if weights is None else weights
    weights = weights / weights.sum()
    mean = weights @ matrix
    spread = np.sqrt(weights @ (matrix - mean) ** 2) if scale else np.ones(len(mean))
    prepared = (matrix - center * mean) / spread * np.sqrt(weights)[:, None]
    _, roots, vectors = np.linalg.svd(prepared, full_matrices=False)
    variances, vectors = roots**2 / (1 - weights @ weights), vectors[:K]
    vectors *= np.sign(vectors[range(K), np.abs(vectors).argmax(axis=1)])[:, None]
    result = answer.result
    assert answer.warnings == []
    assert np.allclose(result["explained_variance"], variances[:K], error, 0)
    assert np.allclose(result["explained_variance_ratio"], variances[:K] / sum(variances), error, 0)
    assert np.allclose(result["components"], vectors, 0, error)
    assert np.allclose(result["mean"], mean, 1e-12, error / 1000)
    assert np.allclose(result["scale"], spread, error, 0)
    assert (result["low"] <= variances[:K] * (1 + error / 100)).all()
    assert (result["high"] >= variances[:K] * (1 - error / 100)).all()


@both
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("scale", [True, False])
def test_it_matches_numpy(params, cols, error, center, scale):
    matrix = rows(300, cols, mean=3) * np.logspace(0, 1, cols)
    answer = sketchd.solve("pca", matrix, center=center, scale=scale, **params)
    assert_matches(answer, matrix, error, center=center, scale=scale)
    assert answer.result["col_keys"] == [str(j) for j in range(cols)]


@both
@pytest.mark.parametrize("step", [1, 7, 100])
def test_large_means_survive_batches_deletions_merges_and_snapshots(params, cols, error, step):
    matrix = rows(100, cols, mean=1e6)
    one, other, changes, restored = (sketchd.create("pca", **params) for _ in range(4))
    for start in range(0, 100, step):
        one.add(matrix[start : start + step])
    more, new = rows(50, cols, mean=1e6, seed=1), rows(30, cols, mean=1e6, seed=2)
    one.merge(other.add(more))
    # As a worker sees updates to a table: as many retractions as insertions.
    changes.add(UpdateBatch.concatenate([one.as_batch(matrix[:30]).scaled(-1), one.as_batch(new)]))
    restored.restore(unpack(pack(changes.state())))
    restored.merge(one.remove(more[:10]))
    assert_matches(restored.estimate(), np.r_[matrix[30:], more[10:], new], 10 * error)


@both
def test_decay_weighs_rows(params, cols, error):
    matrix, marks = rows(200, cols, mean=1e6), np.exp2(np.linspace(-3, 0, 200))
    sketch = sketchd.create("pca", **params)
    sketch.add(sketch.as_batch(matrix[:80]).scaled(np.repeat(marks[:80], cols) / 0.3))
    sketch.scale(0.3)
    sketch.add(sketch.as_batch(matrix[80:]).scaled(np.repeat(marks[80:], cols)))
    assert_matches(sketch.estimate(), matrix, 10 * error, marks**2)
    sketch.scale(1e-30)
    assert_matches(sketch.estimate(), matrix, 10 * error, marks**2)


@both
@pytest.mark.parametrize("factor", [1e-90, 1e90])
def test_units_do_not_matter(params, cols, error, factor):
    matrix = rows(50, cols)
    result = sketchd.solve("pca", matrix * factor, **params).result
    plain = sketchd.solve("pca", matrix, **params).result
    assert np.allclose(result["components"], plain["components"], 0, error)
    assert np.allclose(result["explained_variance"] / factor**2, plain["explained_variance"])


def test_narrow_rows_keep_small_columns_beside_large_ones():
    matrix = rows(200, 6) * [1e9, 1, 1, 1, 1, 1]
    assert_matches(sketchd.solve("pca", matrix, k=K), matrix, 1e-6)


@pytest.mark.parametrize("by", ["update", "merge", "merge into narrow", "merge two narrow"])
def test_sparse_rows_start_exact_and_turn_wide(by):
    matrix = rows(60, 50)
    matrix[:30, 30:] = matrix[30:, 5:20] = 0
    matrix[:, :5] += 1e6
    early, late = (sketchd.create("pca", k=K, size=40) for _ in range(2))
    early.add(sparse.csr_array(matrix[:30]))
    assert early.guarantee().basis == "exact"
    if by == "update":
        early.add(sparse.csr_array(matrix[30:]))
    else:
        late.add(sparse.csr_array(matrix[30:]) if by == "merge two narrow" else matrix[30:])
        early, late = (late, early) if by == "merge" else (early, late)
        early.merge(late)
    assert early.guarantee().basis == "calibrated"
    assert_matches(early.estimate(), matrix, 1e-7)


def test_turning_wide_equals_starting_wide_bit_for_bit():
    matrix = np.tril(np.random.default_rng(0).integers(-99, 99, (60, 60)))
    stepwise, at_once = (sketchd.create("pca", k=K, size=20) for _ in range(2))
    for start in range(0, 60, 5):
        stepwise.add(sparse.csr_array(matrix[start : start + 5]))
    assert_close(stepwise.state(), at_once.add(sparse.csr_array(matrix)).state(), 0)


def test_listed_columns_tell_the_width_and_the_order():
    names = tuple(f"c{j}" for j in range(300, 0, -1))
    wide, narrow = (
        sketchd.create("pca", k=K, inputs=[Input(shape=Shape.ROWS, columns=names[:count])])
        for count in (300, 10)
    )
    assert (wide.guarantee().basis, narrow.guarantee().basis) == ("calibrated", "exact")
    assert narrow.add(rows(20, 10)).estimate().result["col_keys"] == list(names[:10])


@pytest.mark.parametrize("params", [{"size": 40}, {"size": 16, "scale": True, "center": False}])
def test_the_contract_holds_at_other_settings(params):
    check_plugin(installed().plugins["pca"]["auto"], **params)


@both
def test_memory_does_not_grow_with_rows_and_is_planned(params, cols, error):
    sketch = sketchd.create("pca", **params).add(rows(100, cols))
    before = sketch.memory()
    assert sketch.add(rows(3000, cols, seed=1), row_keys=range(100, 3100)).memory() == before
    assert sketch.memory([Extent(10**9, cols, 10**12)]) == before


def test_deleted_columns_leave_the_answer_and_the_memory():
    sketch, matrix = sketchd.create("pca", k=K, size=20).add(kept := rows(40, 30)), rows(9, 500)
    for turn in range(1, 13):
        names = range(1000 * turn, 1000 * turn + 500)
        sketch.add(matrix, col_keys=names).remove(matrix[:4], col_keys=names)
        sketch.remove(matrix[4:], col_keys=names)
    assert_matches(sketch.estimate(), kept, 1e-7)
    assert sketch.memory() < sketch.memory([Extent(1, 2000, 1)])


def test_a_deleted_outlier_leaves_no_trace_in_narrow_rows():
    matrix, outlier = rows(50, 12), np.full((1, 12), 1e99)
    assert_matches(
        sketchd.create("pca", k=K).add(outlier).add(matrix).remove(outlier).estimate(), matrix, 1e-9
    )


@pytest.mark.parametrize("size", [1e3, 1e6, 1e8, 1e12, 1e30])
@pytest.mark.parametrize("width", [1, 90])
@pytest.mark.parametrize("by", ["remove", "merge", "first"])
def test_a_deleted_outlier_in_wide_rows_is_harmless_or_warned_of(size, width, by):
    matrix, outlier = rows(100, 90), size * rows(1, 90, seed=5) * (np.arange(90) < width)
    sketch, other, restored = (sketchd.create("pca", **WIDE[0]) for _ in range(3))
    for part in (outlier, matrix[:50])[:: 1 if by == "first" else -1]:
        sketch.add(part)
    sketch.merge(other.remove(outlier)) if by == "merge" else sketch.remove(outlier)
    restored.restore(sketch.state())
    answer = restored.add(matrix[50:]).estimate()
    if size > 1e3 and answer.warnings:
        assert "rounding" in answer.warnings[0]
    else:
        assert_matches(answer, matrix, 1e-3)


def test_wide_rows_with_a_huge_uncentred_mean_get_a_warning():
    answer = sketchd.solve("pca", rows(100, 90, mean=1e7), center=False, **WIDE[0])
    assert "rounding" in answer.warnings[0]


def test_kos_is_near_optimal_and_its_variances_are_corrected():
    matrix = datasets.kos()
    truth, answer = Truth(matrix, 10), sketchd.solve("pca", matrix, k=10)
    result = answer.result
    assert answer.warnings == []
    assert truth.excess(components_by_position(result, matrix.shape[1])) < 0.001
    assert np.allclose(result["explained_variance"], truth.variances, rtol=0.04)
    assert (result["low"] <= truth.variances).all() and (truth.variances <= result["high"]).all()
    assert result["low"][-1] < 0.85 * truth.variances[-1], "the correction was not needed"


def test_components_under_the_noise_are_named():
    answer = sketchd.solve("pca", spikes(3000, 2, 500), k=4)
    assert len(answer.warnings) == 1 and "from component 3 on" in answer.warnings[0]


def test_scaling_columns_that_the_sketch_cannot_see_gets_a_warning():
    rng = np.random.default_rng(0)
    matrix = np.c_[1e4 * rng.normal(size=(200, 100)), rows(200, 40)]
    answer = sketchd.solve("pca", matrix, k=1, size=30, scale=True)
    assert "spreads differ" in answer.warnings[0]
    assert answer.result["low"] < Truth(matrix, 1, True).variances < answer.result["high"]
    assert_matches(sketchd.solve("pca", matrix, k=K, scale=True), matrix, 1e-9, scale=True)


@both
def test_constant_and_zero_columns_keep_their_place(params, cols, error):
    matrix = rows(40, cols)
    matrix[:, 1], matrix[:, 4] = 0.1, 0
    sketch = sketchd.create("pca", scale=True, **params)
    sketch.add(sketch.as_batch(matrix).scaled(np.repeat(np.linspace(0.9, 1, 40), cols)))
    answer = sketch.estimate()
    assert answer.warnings == [] and answer.result["components"].shape == (K, cols)
    assert np.allclose(answer.result["components"][:, [1, 4]], 0, atol=1e-12)
    assert answer.result["scale"][[1, 4]].tolist() == [1, 1]


@both
def test_too_few_rows_or_directions_are_explained(params, cols, error):
    sketch, matrix = sketchd.create("pca", **params), rows(4, cols)
    assert sketch.estimate().warnings == ["there is no data yet"]
    assert sketch.add(matrix[:1]).estimate().warnings == ["a variance needs at least two rows"]
    answer = sketch.add(matrix[1:2]).estimate()
    assert len(answer.warnings) == 1 and "only 1 direction" in answer.warnings[0]
    components = answer.result["components"]
    assert np.allclose(components @ components.T, np.eye(K))
    assert np.allclose(answer.result["explained_variance_ratio"], [1, 0, 0])
    assert sketch.remove(matrix[:2]).estimate().warnings == ["there is no data yet"]


@both
def test_a_retraction_of_a_row_that_never_came_gives_no_answer(params, cols, error):
    sketch = sketchd.create("pca", **params).add(rows(30, cols)).remove(50 * rows(1, cols, seed=1))
    answer = sketch.estimate()
    assert "retracted" in answer.warnings[0] and not len(answer.result["components"])


def test_a_column_named_twice_in_a_row_is_summed():
    matrix = rows(30, 90)
    sketch = sketchd.create("pca", **WIDE[0])
    sketch.add(np.c_[matrix / 4, 3 * matrix / 4], col_keys=[*range(90)] * 2)
    assert_matches(sketch.estimate(), matrix, 1e-7)


def test_mistakes_are_refused(monkeypatch):
    with pytest.raises(ConfigError, match="needs whole rows"):
        sketchd.create("pca", k=2, inputs=["entries"])
    with pytest.raises(ConfigError, match="size: must be at least"):
        sketchd.create("pca", k=20, size=20)
    with pytest.raises(ConfigError, match="raise eps"):
        sketchd.create("pca", k=20, eps=1e-5)
    monkeypatch.setattr(methods, "MAX_COLUMNS", 10)
    with pytest.raises(InputError, match=r"11 columns.*remove `method`"):
        sketchd.solve("pca", np.eye(11), method="exact", k=2)
    assert "only 2 column" in sketchd.solve("pca", rows(9, 2), k=3).warnings[0]


def test_windows_of_a_stream_with_retractions(tmp_path):
    matrix, names = rows(80, 4, mean=1e6), ["hpa", "temp", "hum", "wind"]
    messages = [
        {
            **dict(zip(names, matrix[i], strict=True)),
            "t": 1_700_000_000 + i // 40 * 3600,
            "gone": gone,
        }
        for gone, chosen in ((False, range(80)), (True, range(70, 80)))
        for i in chosen
    ]
    (tmp_path / "air.jsonl").write_text("\n".join(map(json.dumps, messages)))
    (tmp_path / "job.toml").write_text(
        f'[streams.air]\ncolumns = {names}\ntime = "t"\nretract = "gone"\n'
        '[sketches.p]\nplugin = "pca"\nk = 3\nwindow = { size = "1h" }\n'
    )
    estimates = run_files(tmp_path / "job.toml", air=tmp_path / "air.jsonl")
    for estimate, part in zip(estimates, (matrix[:40], matrix[40:70]), strict=True):
        result = {name: np.array(value) for name, value in estimate["result"].items()}
        assert_matches(sketchd.Answer(result, estimate["warnings"]), part, 1e-8)
        assert estimate["result"]["col_keys"] == names
        assert estimate["guarantee"]["basis"] == "exact"
