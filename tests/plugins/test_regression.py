from dataclasses import replace

import numpy as np
import pytest

import sketchd
from benchmarks.plugins.regression_nist import digits, nist
from sketchd import ConfigError, Extent, Input, Keys, Shape, UpdateBatch
from sketchd.packing import pack
from sketchd.testing import check_plugin
from sketchd.toolkit import KeyedTable
from sketchd_plugins.regression.hadamard import SampledHadamard

ONE_PASS = ["sparse", "sign", "hadamard"]
APPROXIMATE = [*ONE_PASS, "leverage"]
SKETCHED = [*APPROXIMATE, "refined"]
ALL = [*SKETCHED, "exact"]


def table(rows=1500, features=5, noise=1.0, offset=0.0):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(rows, features))
    b = a @ np.arange(1, features + 1) + offset + noise * rng.normal(size=rows)
    return np.column_stack([a, b])


def solve(method, *data, **params):
    params = {"target": 5, "d": 6, "inputs": ["rows"], **params}
    return sketchd.solve("regression", *data, method=method, **params)


def vector(answer):
    return np.array(list(answer.result["coefficients"].values()))


def excess(data, answer):
    a, b = data[:, :-1], data[:, -1]
    return np.linalg.norm(a @ vector(answer) - b) / np.linalg.lstsq(a, b)[1][0] ** 0.5 - 1


def entries(matrix, **keys):
    return replace(UpdateBatch.from_matrix(matrix, **keys), marks=None)


def corrected(data, pieces=4):
    """Single entries in a random order, each sent wrong and corrected before or after."""
    rng = np.random.default_rng(1)
    errors = 100 * rng.normal(size=data.shape)
    rows = [f"order {i}" for i in range(len(data))]
    stream = UpdateBatch.concatenate([entries(m, row_keys=rows) for m in (data + errors, -errors)])
    return [stream[part] for part in np.array_split(rng.permutation(len(stream)), pieces)]


@pytest.mark.parametrize("method", SKETCHED)
def test_entries_in_any_order_and_later_corrected(method):
    data = table()
    stream = corrected(data)
    answers = [solve(method, *stream, inputs=["entries"], seed=s, eps=0.05) for s in range(10)]
    assert sum(excess(data, answer) > 0.05 for answer in answers) <= 1
    assert not any(answer.warnings for answer in answers)
    zero = sketchd.Answer({"coefficients": dict.fromkeys("01234", 0)})
    assert excess(data, zero) > 5


@pytest.mark.parametrize("method", APPROXIMATE)
def test_residual_norm_tracks_the_true_residual(method):
    data = table(features=20)
    ratios = []
    for seed in range(20):
        answer = solve(method, data, target=20, d=20, eps=0.3, seed=seed)
        true = np.linalg.norm(data @ [*vector(answer), -1])
        ratios.append(answer.result["residual_norm"] / true)
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("shape", ["rows", "entries"])
@pytest.mark.parametrize(("name", "wanted"), [("Norris", 11), ("Longley", 10), ("Filip", 6)])
def test_refined_matches_nist(name, wanted, shape):
    data, certified = nist(name)
    ones = {"rows": True, "entries": str(data.shape[1])}[shape]
    data = data if shape == "rows" else np.column_stack([data, np.ones(len(data))])
    for seed in range(3):
        answer = solve("refined", data, target=0, d=None, intercept=ones, inputs=[shape], seed=seed)
        found = [*vector(answer), answer.result["intercept"]]
        assert digits(found, certified.coefficients) >= wanted
        assert answer.warnings == []


def test_refined_says_when_its_passes_were_not_enough():
    data = table(features=60)
    answer = solve("refined", data, target=60, d=60, size=80)
    assert "still off by" in answer.warnings[0]
    assert solve("refined", data, target=60, d=60).warnings == []


@pytest.mark.parametrize("method", ALL)
def test_intercept_under_weights_and_retractions(method):
    data, junk = table(offset=50), UpdateBatch.from_matrix(9 * table(40), range(-40, 0))
    weights = np.random.default_rng(3).uniform(0.1, 1, len(data))
    stream = [junk.scaled(-1), UpdateBatch.from_matrix(data).scaled(np.repeat(weights, 6)), junk]
    answer = solve(method, *stream, intercept=True)
    a, b = np.insert(data[:, :5], 5, 1, axis=1) * weights[:, None], data[:, 5] * weights
    reached = np.linalg.norm(a @ [*vector(answer), answer.result["intercept"]] - b)
    allowed = 1.1 if method in APPROXIMATE else 1 + 1e-12
    assert reached <= allowed * np.linalg.lstsq(a, b)[1][0] ** 0.5
    assert answer.result["residual_norm"] == pytest.approx(reached, rel=3 * (allowed - 1))


@pytest.mark.parametrize("method", ALL)
def test_ridge_spares_the_intercept(method):
    data = table(offset=50)
    a, b = np.insert(data[:, :5], 5, 1, axis=1), data[:, 5]
    wanted = np.linalg.solve(a.T @ a + np.diag([1500.0] * 5 + [0]), a.T @ b)
    answer = solve(method, data, intercept=True, ridge=1500, eps=0.01)
    tolerance = 0.5 if method in APPROXIMATE else 1e-11
    assert [*vector(answer), answer.result["intercept"]] == pytest.approx(wanted, abs=tolerance)
    assert abs(wanted[4] - 5) > 2


@pytest.mark.parametrize("method", ALL)
def test_collinear_columns_give_the_minimum_norm_answer_and_a_warning(method):
    data = table(noise=0)
    data = np.column_stack([data, 0.1 * data[:, 0] + 30 * data[:, 1]])
    answer = solve(method, data)
    wanted = np.linalg.pinv(np.delete(data, 5, axis=1)) @ data[:, 5]
    assert vector(answer) == pytest.approx(wanted, abs=1e-9)
    assert answer.warnings[0].startswith("collinear columns: '0', '1', '6'.")


@pytest.mark.parametrize("method", ALL)
def test_a_full_set_of_dummies_is_collinear_with_the_intercept(method):
    dummies = np.eye(3)[np.arange(300) % 3]
    data = np.column_stack([dummies, dummies @ [10, 20, 60]])
    answer = solve(method, data, target=3, intercept=True)
    assert [*vector(answer), answer.result["intercept"]] == pytest.approx([-20, -10, 30, 30])
    assert "'2', the intercept" in answer.warnings[0]


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("target_unit", [1e-200, 1e90])
def test_units_do_not_matter(method, target_unit):
    data, units = table(300), np.array([1e-100, 1e98, 1, 1e-200, 1e9, target_unit])
    plain, scaled = solve(method, data), solve(method, data * units)
    tolerance = 0.3 if method == "leverage" else 1e-9  # Its probes depend on the pivot order.
    assert vector(scaled) * units[:5] / target_unit == pytest.approx(vector(plain), abs=tolerance)
    assert scaled.warnings == []


@pytest.mark.parametrize("method", ALL)
def test_a_list_of_targets_gives_each_field_by_target(method):
    data = table(noise=0)
    answer = solve(method, np.column_stack([data, -2 * data[:, 5]]), target=[5, "6", "typo"])
    coefficients = answer.result["coefficients"]
    assert list(coefficients["5"].values()) == pytest.approx([1, 2, 3, 4, 5])
    assert list(coefficients["6"].values()) == pytest.approx([-2, -4, -6, -8, -10])
    assert all(field["typo"] is None for field in answer.result.values())
    assert answer.warnings == ["the target column 'typo' is missing or all zero; check its name"]


@pytest.mark.parametrize("method", ALL)
def test_data_that_supports_no_fit(method):
    missing = solve(method, table(50), target="price")
    assert set(missing.result.values()) == {None}
    assert "'price' is missing" in missing.warnings[0]
    assert solve(method, np.zeros((9, 6))).warnings == ["there is no data yet"]

    source = Input(shape=Shape.ROWS, columns=("x", "idle", "y"))
    idle = solve(method, [[1, 0, 2], [2, 0, 4], [3, 0, 6]], inputs=[source], target="y")
    assert idle.result["coefficients"] == pytest.approx({"x": 2, "idle": 0})
    assert "all zero get the coefficient 0: 'idle'" in idle.warnings[0]


@pytest.mark.parametrize("method", APPROXIMATE)
def test_outgrowing_the_sketch_is_reported(method):
    some = solve(method, table(features=25), target=25, d=6)
    assert "25 features and the sketch is sized for 6, so eps is now" in some.warnings[0]
    far = solve(method, table(features=200), target=200, d=6)
    assert far.result["coefficients"] is None
    assert "set d = 200" in far.warnings[0]


@pytest.mark.parametrize("method", SKETCHED)
def test_a_deleted_column_does_not_return_as_rounding(method):
    data = table()
    junk = [entries(np.full((1500, 1), v), col_keys=["gone"]) for v in (0.1, 0.2, -0.3)]
    answer = solve(method, *junk, entries(data), inputs=["entries"])
    assert list(answer.result["coefficients"]) == list("01234")
    assert answer.warnings == ["cancelled to within rounding, and taken as zero: 'gone'"]


def test_precision_lost_to_a_deleted_outlier_is_reported():
    for outlier, said in [(1e13, "under six digits"), (1e30, "taken as zero: '2'")]:
        typo = UpdateBatch.of([7], [2], [outlier])
        answer = solve("sparse", typo, entries(table()), typo.scaled(-1), inputs=["entries"])
        assert said in answer.warnings[0]


@pytest.mark.parametrize("method", ONE_PASS)
def test_integer_streams_cancel_bit_for_bit(method):
    data = np.round(100 * table())
    junk = entries(np.round(1e6 * table(features=7)))
    clean, churned = (sketchd.create("regression", method, target=5) for _ in range(2))
    churned.add(junk).add(entries(data)[::2]).add(junk.scaled(-1)).add(entries(data)[1::2])
    assert pack(churned.state()) == pack(clean.add(data).state())


def test_the_fast_transform_is_the_sampled_hadamard_matrix():
    projection, rng = SampledHadamard(3, 100), np.random.default_rng(0)
    rows = Keys.of([*range(-200, 300), *(f"key {i}" for i in range(40))])
    data, sketch = rng.integers(-9, 10, (len(rows), 3)), KeyedTable(100)
    projection.project_rows(UpdateBatch.from_matrix(data, rows), sketch)
    assert np.array_equal(sketch.items()[1], data.T @ projection.matrix(rows))

    block = SampledHadamard(3, 128).matrix(Keys.of(range(128, 256)))
    assert np.array_equal(block.T @ block, 128 * np.eye(128))


@pytest.mark.parametrize("method", SKETCHED)
def test_planned_memory(method):
    sketch = sketchd.create("regression", method, inputs=["rows"], target=5, intercept=True, d=5)
    planned = sketch.memory([Extent(1500, 6, 9000)])
    assert planned == pytest.approx(sketch.add(table()).memory(), rel=0.2)


@pytest.mark.parametrize("method", APPROXIMATE)
def test_a_given_size_sets_eps(method):
    sized = sketchd.create("regression", method, target=0, d=30, eps=0.04)
    direct = sketchd.create("regression", method, target=0, d=30, size=sized.size)
    assert direct.guarantee().eps == pytest.approx(0.04, rel=0.02)


def test_the_sketch_is_near_the_lower_bound():
    sketch, extents = sketchd.create("regression", target=0), [Extent(10**6, 51, 10**7)]
    assert 1 < sketch.memory(extents) / sketch.lower_bound(extents).bytes < 5


@pytest.mark.parametrize("method", ALL)
def test_check_plugin_with_listed_columns_and_an_intercept(method):
    source = Input(shape=Shape.ROWS, columns=("a", "b", "y", "z"))
    type_ = type(sketchd.create("regression", method, target=0))
    check_plugin(type_, [source], target=["y", "z"], intercept=True)


@pytest.mark.parametrize(
    ("params", "said"),
    [
        ({"target": "unit"}, "target: 'unit' is not among the columns of 'sales'.*mean 'units'"),
        ({"target": []}, "target: name at least one"),
        ({"target": ["price", "ads", "units"]}, "no other column"),
        ({"intercept": True}, 'intercept: .*whole = "rows".*intercept = "one"'),
        ({"intercept": "one"}, "intercept: 'one' is not among"),
        ({"intercept": "units"}, "is a target"),
        ({"size": 3}, "size: 3 rows cannot determine 2"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_configs_that_cannot_work_are_refused(params, said):
    source = Input("sales", Shape.ENTRIES, ("price", "ads", "units"))
    with pytest.raises(ConfigError, match=said):
        sketchd.create("regression", inputs=[source], **{"target": "units", **params})
