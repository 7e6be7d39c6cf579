"""What each plugin answers during its exact start, against NumPy."""

import numpy as np
import pytest
from scipy import sparse

import sketchd
from benchmarks import datasets
from sketchd import UpdateBatch

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(60, 40)) * (RNG.random((60, 40)) < 0.15)
VALUES = np.linalg.svd(MATRIX, compute_uv=False)
VECTOR = RNG.normal(size=500)


def solve(plugin, *data, **params):
    inputs = {"inputs": ["entries"] * len(data)} if len(data) > 1 else {}
    sketch = sketchd.create(plugin, **inputs, **params)
    for input, item in enumerate(data):
        sketch.add(item, input=input)
    assert sketch.guarantee().basis == "exact"
    return sketch.estimate()


@pytest.mark.parametrize("unit", [1, 1e-170, 1e95])
@pytest.mark.parametrize(
    ("plugin", "params", "data", "truth"),
    [
        ("norm", {}, MATRIX, np.linalg.norm(MATRIX)),
        ("residual", {"k": 0}, MATRIX, np.linalg.norm(MATRIX)),
        ("residual", {"k": 5}, MATRIX, np.linalg.norm(VALUES[5:])),
        ("lp_residual", {"k": 7}, VECTOR, np.linalg.norm(np.sort(abs(VECTOR))[:-7], 3)),
        *(
            ("schatten", {"p": p, "n": 99}, MATRIX, np.linalg.norm(VALUES, p))
            for p in (2, 4, 6, 16)
        ),
        ("spectral_sum", {}, MATRIX.T, VALUES.sum()),
        ("spectral_sum", {"function": "ky_fan", "k": 3}, MATRIX, VALUES[:3].sum()),
    ],
)
def test_a_value_is_exact_and_enclosed(plugin, params, data, truth, unit):
    answer = solve(plugin, data * unit, **params)
    low, value, high = (answer.result[field] / unit for field in ("low", "value", "high"))
    assert value == pytest.approx(truth, rel=1e-12)
    assert low <= truth <= high < low * (1 + 1e-10)
    assert not answer.warnings


def test_the_residual_curve_runs_past_the_rank():
    result = solve("residual", np.diag([3.0, 4]), k=3).result
    assert result["curve"].tolist() == pytest.approx([5, 3, 0, 0])
    assert result["low"] == 0 <= result["uncorrected"] <= result["high"] < 1e-11


def test_low_rank_gives_the_singular_values_of_movielens():
    matrix = datasets.movielens()
    answer = solve("low_rank", matrix, k=10)
    result = answer.result
    values = np.linalg.eigvalsh((matrix @ matrix.T).toarray())[::-1] ** 0.5
    assert result["singular_values"] == pytest.approx(values[:10], rel=1e-10)
    assert result["error"] == pytest.approx(np.linalg.norm(values[10:]), rel=1e-10)
    assert np.allclose(matrix @ result["v"], result["u"] * result["singular_values"])
    assert (result["above_noise"], answer.warnings) == (10, [])


@pytest.mark.parametrize("ridge", [0.0, 2.5])
def test_regression_is_least_squares(ridge):
    answer = solve("regression", MATRIX, target=[0, 39], ridge=ridge)
    design = MATRIX[:, 1:39]
    for target in 0, 39:
        best = np.linalg.solve(design.T @ design + ridge * np.eye(38), design.T @ MATRIX[:, target])
        result = {field: by_target[str(target)] for field, by_target in answer.result.items()}
        assert list(result["coefficients"].values()) == pytest.approx(best, abs=1e-11)
        residual = np.linalg.norm(design @ best - MATRIX[:, target])
        assert result["low"] <= residual <= result["high"] < result["low"] * (1 + 1e-10)
    assert not answer.warnings


def test_regression_takes_a_column_of_ones_and_names_collinear_columns():
    x = np.arange(20.0)
    data = UpdateBatch.from_matrix(np.c_[x, x, x**0, 4 * x + 3], None, ["a", "b", "one", "y"])
    answer = solve("regression", data, target="y", intercept="one")
    assert answer.result["coefficients"] == pytest.approx({"a": 2, "b": 2})
    assert answer.result["intercept"] == pytest.approx(3)
    assert "collinear columns: 'a', 'b'" in answer.warnings[0]


def test_the_product_matches_rows_by_key():
    a, b = MATRIX[:50, :30], MATRIX[10:, 30:]
    result = solve("product", a, UpdateBatch.from_matrix(b, range(10, 60))).result
    truth = a[10:].T @ b[:40]
    assert np.linalg.norm(result["matrix"] - truth) <= result["error_bound"] < 1e-10
    assert [abs(entry["value"]) for entry in result["top"]] == pytest.approx(
        np.sort(abs(truth), axis=None)[::-1][:10]
    )
    assert "pairs" not in result


def test_a_wide_product_comes_as_factors():
    wide = np.random.default_rng(1).integers(1, 9, (3, 200))
    result = solve("product", wide, wide, eps=0.9).result
    assert result["matrix"] is None
    assert np.array_equal(result["left"] @ result["right"].T, wide.T @ wide)


def test_a_product_too_large_to_publish_folds_unless_only_top_is_wanted():
    for matrix in True, False:
        sketch = sketchd.create("product", eps=0.5, matrix=matrix)
        sketch.add(sparse.eye_array(2000)).add(sparse.eye_array(2000), input=1)
        assert (sketch.guarantee().basis == "exact") != matrix


def test_the_heaviest_keys_and_their_change_are_exact():
    def sketch(*values):
        return sketchd.create("sparse_recovery", k=2).add(np.array(values), ["a", 7, "c"])

    now, then = sketch(100, -7.5, 3), sketch(100, 1, 0)
    items = [{"key": "a", "value": 100}, {"key": "7", "value": -7.5}]
    rounding = pytest.approx(0, abs=1e-13)
    assert now.estimate().result == {"items": items, "error_bound": rounding, "noise_floor": 0}
    change = now.change(now.estimate(), then, then.estimate())
    assert change["items"] == [{"key": "7", "value": -8.5}, {"key": "c", "value": 3}]
    # One window may have folded while the other has not.
    then.merge(sketchd.create("sparse_recovery", "countsketch", k=2))
    assert now.change(now.estimate(), then, then.estimate())["items"] == change["items"]


def test_rank_stays_decimal_before_and_after_the_fold():
    updates = UpdateBatch.of("aaabbbb", "xxxyyyy", [0.1, 0.2, -0.3, 0.7, 0.7, 0.1, 1e-20])
    sketch = sketchd.create("rank", k=20).add(updates).add(updates)
    assert sketch.guarantee().basis == "exact"
    assert sketch.estimate() == sketchd.Answer({"at_least_k": False, "rank": 1})
    folded = sketchd.create("rank", "decide", k=20)
    folded.merge(sketch)
    direct = sketchd.create("rank", "decide", k=20).add(updates).add(updates)
    assert np.array_equal(folded.compressed.cells, direct.compressed.cells)
    assert sketch.remove(updates).remove(updates).memory() == 0
