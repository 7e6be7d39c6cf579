from fractions import Fraction

import numpy as np
import pytest

import sketchd
from benchmarks.plugins.regression_nist import digits, nist
from sketchd import Extent, Input, InputError, Shape, UpdateBatch
from sketchd.packing import pack, unpack
from sketchd.toolkit import gram
from sketchd_plugins.regression import exact


def create(target=3, **params):
    return sketchd.create("regression", inputs=["rows"], target=target, **params)


def table(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, 3)) * [1, 30, 1e-3] + [0, 100, 0]
    return np.column_stack([a, a @ [2, -1, 500] + 7 + rng.normal(size=rows)])


def retraction(rows):
    return UpdateBatch.from_matrix(rows).scaled(-1)


def coefficients(answer):
    return [*answer.result["coefficients"].values(), answer.result["intercept"]]


def test_it_is_the_default_for_whole_rows_only():
    assert create().method == "exact"
    assert sketchd.create("regression", target=3).method == "sparse"
    with pytest.raises(sketchd.ConfigError, match=r"needs whole rows.*Use method = 'sparse'"):
        sketchd.create("regression", "exact", inputs=["entries"], target=3)


@pytest.mark.parametrize(
    ("name", "wanted"), [("Norris", 12), ("Longley", 12), ("Wampler1", 14), ("Filip", 7)]
)
def test_nist_certified_values(name, wanted):
    data, certified = nist(name)
    answer = create(target=0, intercept=True).add(data).estimate()
    result = answer.result
    errors = [*result["standard_errors"].values(), result["intercept_standard_error"]]
    assert digits(coefficients(answer), certified.coefficients) >= wanted
    assert digits(errors, certified.standard_errors) >= wanted - 1
    assert digits(result["r_squared"], certified.r_squared) >= 9
    assert answer.warnings == []


def test_sums_equal_rational_arithmetic_over_the_whole_range_of_floats():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, 3)) * 10.0 ** rng.integers(-320, 99, (40, 3))
    rows[0] = 5e-324, -1e100, 0
    sketch = create()
    for row in rows:
        sketch.add([row])
    _, sums, power = sketch.gram.integers()
    fractions = np.array([[Fraction(1), *map(Fraction, row)] for row in rows])
    assert (sums * Fraction(2) ** power == fractions.T @ fractions).all()


def test_a_column_named_twice_in_a_row_is_added_up():
    split = UpdateBatch.of([0, 0, 0], ["x", "y", "x"], [1.5, 4, 2])
    split = UpdateBatch(split.rows, split.cols, split.values, np.array([1.0, 0, 0]))
    whole = create().add([[3.5, 4]], col_keys=["x", "y"])
    assert pack(create().add(split).state()) == pack(whole.state())


def test_churn_in_any_order_leaves_no_trace(monkeypatch):
    monkeypatch.setattr(gram, "_CARRY_EVERY", 500)
    data, rng = table(), np.random.default_rng(1)
    pieces = [UpdateBatch.from_matrix(part) for part in np.split(data, 20)]
    for size in (1e-200, 1e-5, 1, 1e17, 1e99):
        junk = UpdateBatch.from_matrix(
            size * rng.normal(size=(30, 5)), col_keys=[0, 1, 2, 3, "dropped"]
        )
        pieces += [junk, junk.scaled(-1)]
    sites = [create(intercept=True), create(intercept=True)]
    for i in rng.permutation(len(pieces)):
        site = sites[rng.integers(2)].add(pieces[i])
        if i % 7 == 0:
            site.restore(unpack(pack(site.state())))
    sites[0].merge(sites[1])
    fresh = create(intercept=True).add(data)
    assert pack(sites[0].state()) == pack(fresh.state())
    assert sites[0].estimate() == fresh.estimate()


def test_a_retraction_waits_for_its_row():
    data, early = table(), [[50.0, 0, 0, 1]]
    sketch = create().add(data).add(retraction(early))
    answer = sketch.estimate()
    assert answer.result["coefficients"] is None
    assert "retracted that have not been inserted" in answer.warnings[0]
    assert sketch.add(early).estimate() == create().add(data).estimate()
    assert "retracted" in create().add(retraction(data)).estimate().warnings[0]


def test_decay_is_weighted_least_squares_in_bounded_memory():
    data, sketch = table(300), create(intercept=True)
    for row in data:
        sketch.scale(0.99)
        sketch.add(UpdateBatch.from_matrix([row]).scaled(0.7))
    weighted = np.insert(data, 3, 1, axis=1) * 0.7 * 0.99 ** np.arange(300)[::-1, None]
    wanted, squares, *_ = np.linalg.lstsq(weighted[:, :4], weighted[:, 4])
    answer = sketch.estimate()
    assert coefficients(answer) == pytest.approx(wanted, rel=1e-9)
    assert answer.result["residual_norm"] == pytest.approx(squares[0] ** 0.5)
    assert sketch.memory() < 3 * create().add(data).memory()
    for _ in range(4):
        sketch.scale(1e-100)
    assert sketch.estimate().warnings == ["there is no data yet"]


def test_ridge_standard_errors_are_the_sandwich():
    data = table()
    a, b = np.insert(data[:, :3], 3, 1, axis=1), data[:, 3]
    solver = np.linalg.solve(a.T @ a + np.diag([40, 40, 40, 0]), a.T)
    variance = np.sum((b - a @ solver @ b) ** 2) / (len(a) - np.trace(solver @ a))
    result = create(intercept=True, ridge=40).add(data).estimate().result
    errors = [*result["standard_errors"].values(), result["intercept_standard_error"]]
    assert errors == pytest.approx(np.linalg.norm(solver, axis=1) * variance**0.5)


def test_r_squared_without_an_intercept_is_against_zero():
    data = table()
    squares = np.linalg.lstsq(data[:, :3], data[:, 3])[1][0]
    wanted = 1 - squares / np.sum(data[:, 3] ** 2)
    assert create().add(data).estimate().result["r_squared"] == pytest.approx(wanted, rel=1e-12)


def test_statistics_that_do_not_exist_are_none():
    few = create().add(table(3)).estimate()
    assert set(few.result["standard_errors"].values()) == {None}
    assert few.warnings == ["standard errors need more rows than coefficients"]

    constant = create(intercept=True).add(np.insert(table()[:, :3], 3, 0.1, axis=1)).estimate()
    assert constant.result["r_squared"] is None
    assert constant.result["intercept"] == pytest.approx(0.1)
    assert "constant target" in constant.warnings[0]

    data = table()
    twins = create().add(np.column_stack([data, data[:, 0]])).estimate()
    errors = twins.result["standard_errors"]
    assert [key for key in errors if errors[key] is None] == ["0", "4"]


def test_runaway_columns_are_refused(monkeypatch):
    monkeypatch.setattr(exact, "MAX_COLUMNS", 10)
    sketch, row = create(), np.ones((1, 8))
    sketch.add(row).add(retraction(row)).add(row, col_keys=range(10, 18))
    with pytest.raises(InputError, match=r"16 columns.*Raise `d`"):
        sketch.add(row)
    assert len(create(d=20).add(np.eye(16)).estimate().result["coefficients"]) == 15


def test_listed_columns_keep_their_order_and_plan_the_memory():
    source = Input("sales", Shape.ROWS, ("price", "ads", "rain", "units"))
    sketch = sketchd.create("regression", inputs=[source], target="units").add(table())
    assert list(sketch.estimate().result["coefficients"]) == ["price", "ads", "rain"]
    assert sketch.memory([Extent(200, 999, 800)]) == pytest.approx(sketch.memory(), rel=0.2)
