"""DataFrames in and out, judged by NumPy and pandas."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pydantic import Field

import sketchd
from sketchd import Input, InputError, Shape
from sketchd.api.registry import installed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.integers(1, 9, (300, 3)), columns=["ads", "price", "units"])
NAMED = TABLE.set_axis([f"shop {i}" for i in range(300)])
NORM = np.linalg.norm(TABLE)
FIT = np.linalg.lstsq(TABLE[["ads", "price"]], TABLE["units"])[0]
LIBRARIES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "record batch": pa.RecordBatch.from_pandas,
}
every_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)


def norm_of(*parts, **keys):
    sketch = sketchd.create("norm", eps=0.02)  # It stays exact at this size.
    for part in parts:
        sketch.add(part, **keys)
    return sketch.estimate().result["value"]


@pytest.mark.parametrize("convert", [LIBRARIES["pandas"], LIBRARIES["arrow"]])
@pytest.mark.parametrize(
    "index",
    [
        TABLE.index,
        NAMED.index,
        TABLE.index[::-1] / 2,
        pd.date_range("2024-01-01", periods=300, freq="h"),
        pd.MultiIndex.from_product([["a", "a|1"], range(150)]),
    ],
    ids=["range", "text", "floats", "times", "levels"],
)
def test_parts_of_a_frame_are_keyed_by_their_labels(convert, index):
    table = TABLE.set_axis(index)
    first, second = convert(table[:150]), convert(table[150:].iloc[:, ::-1])
    assert norm_of(first, second) == pytest.approx(NORM, rel=1e-12)
    sketch = sketchd.create("norm", eps=0.02).add(convert(table)).remove(second)
    assert sketch.estimate().result["value"] == pytest.approx(np.linalg.norm(table[:150]))


def test_a_frame_without_an_index_warns_when_it_adds_to_earlier_rows():
    table = pl.from_pandas(NAMED.reset_index(names="shop"))
    assert norm_of(table[:150], table[150:], row_keys="shop") == pytest.approx(NORM)
    with pytest.warns(UserWarning, match="has no index") as caught:
        norm_of(table[:150, 1:], table[150:, 1:])
    assert caught[0].filename == __file__
    sketchd.create("pca", k=1).add(table[:150, 1:]).add(table[150:, 1:])  # Rows need no keys.


@every_library
def test_a_column_is_named_by_its_label_or_by_its_position(convert):
    for target, keys in ("units", ["ads", "price"]), (2, ["0", "1"]), ("2", ["0", "1"]):
        found = sketchd.solve("regression", convert(NAMED), target=target).result["coefficients"]
        assert found == pytest.approx(dict(zip(keys, FIT, strict=True)))


def test_labels_that_are_integers():
    years = sketchd.solve("regression", TABLE.set_axis([2021, 2022, 2023], axis=1), target=2023)
    assert list(years.result["coefficients"]) == ["2021", "2022"]
    with pytest.warns(UserWarning, match="2 is both a position and another column's label"):
        answer = sketchd.solve("regression", TABLE.set_axis([1, 2, 3], axis=1), target=2)
    assert list(answer.result["coefficients"].values()) == pytest.approx(FIT)


def test_listed_columns_are_matched_by_label_or_else_by_position():
    for table, listed in (TABLE.iloc[:, ::-1], tuple(TABLE)), (TABLE, ("a", "b", "units")):
        inputs = [Input(shape=Shape.ROWS, columns=listed)]
        answer = sketchd.solve("regression", table, target="units", inputs=inputs)
        assert answer.result["coefficients"] == pytest.approx(dict(zip(listed, FIT, strict=False)))


def test_repeated_labels_do_not_add_rows_or_columns_up():
    twice = pd.concat([TABLE, TABLE])
    with pytest.warns(UserWarning, match="index repeats '0'"):
        assert norm_of(twice) == pytest.approx(2**0.5 * NORM)
    assert norm_of(twice, row_keys=twice.index) == pytest.approx(2 * NORM)
    with pytest.warns(UserWarning, match="columns repeats 'a'"):
        assert norm_of(TABLE.set_axis(["a", "b", "a"], axis=1)) == pytest.approx(NORM)


def test_two_frames_meet_by_index_and_a_frame_and_an_array_by_position():
    for other in NAMED[::-1], NAMED.to_numpy(), pl.from_pandas(TABLE):
        product = sketchd.solve("product", NAMED, other).to_frame("matrix")
        expected = (TABLE.T @ TABLE).loc[product.index]
        if not isinstance(other, np.ndarray):
            expected = expected[product.columns]
        np.testing.assert_array_equal(product, expected)
    with pytest.warns(UserWarning, match="both used as row_keys"):
        sketchd.create("product").add(NAMED).add(NAMED.to_numpy(), input=1)
    with pytest.warns(UserWarning, match="both used as col_keys"):
        sketchd.create("pca", k=1).add(TABLE).add(TABLE.to_numpy())


def test_a_multi_pass_method_takes_the_whole_frame_again():
    sketch = sketchd.create("regression", "refined", target="units")
    answer = sketchd.finish(sketch.add(NAMED[:150]).add(NAMED[150:]), NAMED)
    assert list(answer.result["coefficients"].values()) == pytest.approx(FIT)


def test_a_multi_pass_method_takes_a_frames_values_again():
    sketch = sketchd.create("regression", "refined", target="units")
    answer = sketchd.finish(sketch.add(NAMED), NAMED.to_numpy())
    assert list(answer.result["coefficients"].values()) == pytest.approx(FIT)


def test_a_series_is_a_vector():
    sales = pd.Series([3, -9, 4], ["tea", "milk", "jam"])
    for series, key in (sales, "milk"), (pl.Series(sales), "1"), (pa.array(sales), "1"):
        items = sketchd.solve("sparse_recovery", series, k=1).result["items"]
        assert items == [{"key": key, "value": -9}]


@every_library
def test_booleans_and_decimals_are_numbers(convert):
    table = pd.DataFrame({"a": [True, False], "b": [Decimal("2.0"), Decimal("0.0")], "c": [0, 2.0]})
    assert norm_of(convert(table)) == 3


@every_library
def test_categories(convert):
    table = TABLE.assign(cut=RNG.choice(["Good", "Ideal"], 300), sale=TABLE["ads"] > 4)
    table["units"] = 1 + 2 * table["price"] + 5 * (table["cut"] == "Ideal") - 3 * table["sale"]
    options = {"target": "units", "intercept": True, "categories": ["cut", "sale"]}
    answer = sketchd.solve("regression", convert(table), **options)
    assert answer.result["baselines"] == {"cut": "Good", "sale": "false"}
    effects = {"ads": 0, "price": 2, "cut=Ideal": 5, "sale=true": -3}
    assert answer.result["coefficients"] == pytest.approx(effects) and not answer.warnings
    with pytest.raises(InputError, match=r"'cut' has 2 values.*limit of 3"):
        sketchd.solve("regression", convert(table), **options, max_categories=3)


@every_library
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b"], "'c' holds String, not real numbers.*`categories`"),
        (["1", "2"], "'c' holds String"),
        ([1.0, None], "'c' has missing values"),
        ([1.0, np.inf], "'c' has values that are missing or not finite"),
        (pd.to_datetime(["2024-01-01"] * 2), "'c' holds Datetime"),
    ],
)
def test_a_column_that_is_not_numbers_is_named(convert, column, message):
    for table in pd.DataFrame({"a": [1, 2], "c": column}), pd.DataFrame({"c": column}):
        with pytest.raises(InputError, match=message):
            norm_of(convert(table))


def test_a_lazy_frame_is_refused_and_an_empty_one_adds_nothing():
    with pytest.raises(InputError, match="collect"):
        norm_of(pl.from_pandas(TABLE).lazy())
    assert norm_of(pd.DataFrame({"collect": [3], "schema": [4]})) == 5
    assert norm_of(TABLE[:0], pl.from_pandas(TABLE)[:0], TABLE[[]]) == 0


def test_factors_convert_to_frames_that_rebuild_the_data():
    for table in NAMED, TABLE[5:]:
        answer = sketchd.solve("low_rank", table, k=3)
        u, v = answer.to_frame("u"), answer.to_frame("v")
        rebuilt = u * answer.result["singular_values"] @ v.T
        np.testing.assert_allclose(rebuilt.loc[table.index, table.columns], table)
    top = answer.to_frame("top").query("factor == 0 and side == 'cols'")
    assert dict(zip(top["key"], top["value"], strict=True)) == v["0"].to_dict()


def test_components_are_labelled_also_where_they_are_as_many_as_the_columns():
    answer = sketchd.solve("pca", TABLE, k=3)
    assert list(answer.to_frame("components")) == list(TABLE)
    assert answer.to_frame("mean")["mean"].to_dict() == pytest.approx(TABLE.mean().to_dict())
    assert list(answer.to_frame("explained_variance", "low").index) == [0, 1, 2]
    with pytest.raises(InputError, match="do not fit in one table"):
        answer.to_frame("mean", "explained_variance")


def test_other_results_and_backends():
    fit = sketchd.solve("regression", TABLE, target="units", intercept=True)
    both = fit.to_frame("coefficients", "standard_errors")
    assert both.to_dict() == {name: fit.result[name] for name in both} and both.shape == (2, 2)
    expected = {"key": ["ads", "price"], "coefficients": list(both["coefficients"])}
    assert fit.to_frame(backend="polars").to_dict(as_series=False) == expected
    assert fit.to_frame(backend="pyarrow").to_pydict() == expected
    several = sketchd.solve("regression", TABLE, target=["price", "units"])
    assert several.to_frame().to_dict() == several.result["coefficients"]
    norm = sketchd.solve("norm", TABLE)
    assert norm.to_frame().to_dict("records") == [norm.result]
    with pytest.raises(InputError, match="Did you mean 'coefficients'"):
        fit.to_frame("coeficients")


def test_reprs_are_short_and_say_what_matters():
    sketch = sketchd.create("low_rank", k=4, seed=7).add(TABLE)
    assert repr(sketch) == "<low_rank/one_pass k=4, seed=7: exact, 9.04 kB>"
    assert repr(sketchd.create("norm", "sign")).startswith("<norm/sign seed=0: eps 0.1, ")
    lines = repr(sketch.estimate()).splitlines()
    assert "  u                300 × 3 matrix" in lines and len(lines) < 20
    assert lines[-1].startswith("  warning          the data has rank 3")


class ColumnChoice(sketchd.Params):
    column: int | str | list[int] = "units"
    top: int = Field(2, ge=1)
    steps: int = Field(1, description="how many steps to take")


class ColumnTotal(sketchd.LinearSketch[ColumnChoice]):
    """It does not define `named_columns`."""

    plugin, method, parts = "column_total", "exact", ("total",)

    def setup(self):
        self.total = np.zeros(1)

    def update(self, batch):
        wanted = [str(column) for column in np.atleast_1d(self.params.column)]
        self.total += batch.values[np.isin(batch.cols.names(), wanted)].sum()

    def estimate(self):
        return sketchd.Answer({"total": self.total[0]})

    def guarantee(self):
        return sketchd.Guarantee("exact", 0, 0, "exact")


@pytest.mark.parametrize("column", [2, "2", [2, 7], "units"])
def test_any_plugin_may_name_a_column_by_position_or_by_label(column):
    sketch = ColumnTotal(ColumnChoice(column=column), 0, [Input()])
    assert sketch.add(TABLE).estimate().result["total"] == TABLE["units"].sum()


@pytest.mark.parametrize("plugin", ["low_rank", "residual", "schatten", "product", "spectral_sum"])
def test_a_count_is_not_taken_for_a_position(plugin):
    for method, type_ in installed().methods(plugin).items():
        assert sketchd.create(plugin, method, **type_.example).named_columns == []


def test_a_frame_whose_index_starts_again_warns_unless_it_has_other_columns():
    with pytest.warns(UserWarning, match="index starts from 0 as an earlier one's did"):
        sketchd.create("norm").add(TABLE[:150]).add(TABLE[150:].reset_index(drop=True))
    sketch = sketchd.create("norm", eps=0.01).add(TABLE[["ads"]]).add(TABLE[["price", "units"]])
    assert sketch.estimate().result["value"] == pytest.approx(NORM)


@pytest.mark.parametrize("method", [None, "sparse"])
def test_removing_or_merging_an_array_warns_that_it_misses_a_frames_labels(method):
    def of(data):
        return sketchd.create("norm", method, eps=0.01).add(data)

    with pytest.warns(UserWarning, match="do not line up"):
        of(TABLE).remove(TABLE.to_numpy())
    with pytest.warns(UserWarning, match="do not line up"):
        of(TABLE).merge(of(TABLE.to_numpy()))
    for frame in TABLE, pl.from_pandas(TABLE):
        assert of(frame).remove(frame).estimate().result["value"] == 0


def test_whole_rows_that_lack_a_column_warn_and_reordered_ones_do_not():
    sketch = sketchd.create("pca", k=1).add(TABLE[:100]).add(TABLE[100:][["units", "ads", "price"]])
    variance = sketch.estimate().result["explained_variance"][0]
    assert variance == pytest.approx(np.linalg.eigvalsh(TABLE.cov())[-1])
    with pytest.warns(UserWarning, match="a row has 0 in each column that it lacks"):
        sketch.add(TABLE[["ads", "price"]])
