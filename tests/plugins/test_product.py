import numpy as np
import pytest
from scipy import special

import sketchd
from benchmarks import datasets
from benchmarks.calibration.cases.product import METHODS, as_array
from sketchd import ConfigError, Extent, Input, Keys, UpdateBatch
from sketchd.packing import pack
from sketchd.testing import check_plugin
from sketchd.toolkit import DenseSigns, KeyedTable, SparseSigns
from sketchd_plugins.product import factors
from sketchd_plugins.product.dense import DirectSigns
from sketchd_plugins.product.factors import Factors
from sketchd_plugins.product.sparse import GroupedSigns
from sketchd_plugins.product.verified import VerifiedProduct

norm = np.linalg.norm
every_method = pytest.mark.parametrize("method", METHODS)


def solve(method, *data, **params):
    inputs = ["columns" if method == "rounded" else "entries"] * len(data)
    return sketchd.solve("product", *data, method=method, inputs=inputs, **params)


def positive(*shape, seed=0):
    return np.random.default_rng(seed).integers(1, 10, shape).astype(float)


def test_top_finds_the_words_that_occur_together_in_kos():
    kos = datasets.kos()
    exact = kos.T @ kos
    fiftieth = np.partition(exact.data, -50)[-50]
    for seed in range(3):
        answer = solve("sparse", kos, kos, seed=seed, top=50, matrix=False)
        top = answer.result["top"]
        truths = np.array([exact[int(entry["row"]), int(entry["col"])] for entry in top])
        assert not answer.warnings
        assert np.mean(truths >= fiftieth) >= 0.8
        assert truths[:20].min() >= fiftieth
        assert np.median(np.abs([entry["value"] for entry in top] / truths - 1)) < 0.1


@every_method
def test_rows_are_joined_by_key_and_results_are_named(method):
    a, b, users = positive(300, 2), positive(300, 3, seed=1) * [1, -5, 2], np.arange(300)
    names = np.array([f"user {user}" for user in users])
    sketch = sketchd.create("product", method, top=1)
    data = [
        sketch.as_batch(a, names.tolist(), ["042", "42"]),
        sketch.as_batch(b[::-1], names[::-1].tolist(), ["x", "é", "z"], input=1),
    ]
    result = sketchd.finish(sketch.add(data[0]).add(data[1]), *data).result
    rows = [["042", "42"].index(key) for key in result["row_keys"]]
    cols = [["x", "é", "z"].index(key) for key in result["col_keys"]]
    exact = (a.T @ b)[np.ix_(rows, cols)]
    assert norm(result["matrix"] - exact) < 0.1 * norm(a) * norm(b) < norm(exact) / 5
    assert result["top"][0]["col"] == "é"
    assert result["top"][0]["value"] == result["matrix"].min()


@every_method
def test_a_large_product_comes_as_factors(method):
    a, b = positive(50, 700), positive(50, 800, seed=1)
    result = solve(method, a, b, eps=0.25).result
    assert result["matrix"] is None
    assert norm(as_array(result, (700, 800)) - a.T @ b) < 0.25 * norm(a) * norm(b) < norm(a.T @ b)


@pytest.mark.parametrize("count", [1, 7, 70_000])
@pytest.mark.parametrize("unit", [1, 1e-170, 1e170])
def test_the_search_for_top_agrees_with_the_whole_matrix(count, unit):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(n, 5)) * rng.pareto(2, (n, 1)) for n in (700, 600))
    product = Factors(Keys.of(range(700)), left * unit, Keys.of(range(600)), right / unit, 1.0)
    top, complete = product.largest(count)
    expected = np.argsort(-np.abs(left @ right.T), axis=None)[:count]
    assert complete
    assert [600 * int(entry["row"]) + int(entry["col"]) for entry in top] == expected.tolist()


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(factors, "SEARCH_BUDGET", 1)
    flat = np.random.default_rng(0).normal(size=(100, 600))
    assert "`top` covers only" in solve("sparse", flat[:, :300], flat[:, 300:]).warnings[0]


@pytest.mark.parametrize("eps", [0.3, 0.1, 0.01])
@pytest.mark.parametrize("delta", [0.2, 0.05, 0.01, 1e-3, 1e-6])
def test_sparse_has_enough_nonzeros_for_a_few_equal_rows(eps, delta):
    signs = sketchd.create("product", "sparse", eps=eps, delta=delta).signs
    rows = np.arange(2, 30)[:, None]
    # Collisions are Poisson, and each moves the estimate up or down by one step.
    collisions = rows * (rows - 1) / 2 * signs.nonzeros**2 / signs.size
    too_many = np.floor(eps * rows * signs.nonzeros / 2) + 1 + np.arange(300)
    assert 2 * special.ive(too_many, collisions).sum(axis=1).max() <= delta


@pytest.mark.parametrize(
    ("tuned", "plain"),
    [
        (GroupedSigns(1, 400, 200), SparseSigns(1, 400, 200)),
        (DirectSigns(1, 4000), DenseSigns(1, 4000)),
    ],
)
def test_tuned_projections_equal_those_of_the_toolkit(tuned, plain):
    rng = np.random.default_rng(0)
    batch = UpdateBatch.of(*rng.integers(-50, 50, (3, 30_000)))
    tables = KeyedTable(plain.size), KeyedTable(plain.size)
    tuned.project_rows(batch, tables[0])
    plain.project_rows(batch, tables[1])
    assert pack(tables[0].state()) == pack(tables[1].state())


def test_median_ignores_a_wild_copy():
    a = positive(200, 3)
    for wild in range(3):
        sketch = sketchd.create("product", "median").add(a).add(a, input=1)
        state = sketch.state()
        state["left"]["rows"][:, wild * sketch.width] *= 1e6
        sketch.restore(state)
        assert norm(sketch.estimate().result["matrix"] - a.T @ a) < 0.2 * norm(a) ** 2


@pytest.mark.parametrize(("eps", "saving"), [(0.1, 6), (0.03, 3.5)])
def test_rounding_saves_memory_and_moves_the_answer_little(eps, saving):
    a = positive(30, 8)
    rounded, sign = (
        sketchd.create("product", method, eps=eps).add(a).add(a, input=1)
        for method in ("rounded", "sign")
    )
    gap = rounded.estimate().result["matrix"] - sign.estimate().result["matrix"]
    assert norm(gap) < eps / 50 * norm(a) ** 2
    assert sign.memory() > saving * rounded.memory()


def test_rounded_takes_a_retraction_and_its_replacement_in_one_batch():
    old, new = positive(40, 3) * 1e6, positive(40, 3, seed=1)
    sketch, fresh = (sketchd.create("product", "rounded") for _ in range(2))
    parts = [sketch.as_batch(old), sketch.as_batch(new), sketch.as_batch(old).scaled(-1)]
    assert pack(sketch.add(UpdateBatch.concatenate(parts)).state()) == pack(fresh.add(new).state())


def test_rounded_notices_a_change_to_part_of_a_column():
    column = positive(40, 1)
    sketch = sketchd.create("product", "rounded").add(column, input=1)
    answer = sketch.add(column + 1e6).add(np.full(40, -1e6)).estimate()
    assert answer.result["error_bound"] is None
    assert "retract a column exactly" in answer.warnings[0]


def test_rounded_refuses_entries():
    with pytest.raises(ConfigError, match=r"whole columns.*Use method = 'sparse'"):
        sketchd.create("product", "rounded", inputs=["columns", "entries"])


@pytest.mark.parametrize("length", [2, 3, 4])
def test_verified_measures_its_error_on_a_chain(length):
    a, *rest = [positive(400, 6), positive(400, 9, seed=1), positive(9, 7), positive(7, 5)][:length]
    b = np.linalg.multi_dot([np.eye(400), *rest])
    results = [solve("verified", a, *rest, seed=seed).result for seed in range(20)]
    errors = np.array([norm(result["matrix"] - a.T @ b) for result in results])
    assert np.quantile(errors, 0.9) < 0.1 * norm(a) * norm(b) < norm(a.T @ b) / 5
    assert np.median(np.abs([result["error"] for result in results] / errors - 1)) < 0.15


def test_verified_keeps_the_contract_on_a_chain():
    check_plugin(VerifiedProduct, [Input()] * 3)


def test_one_pass_methods_send_a_chain_to_verified():
    with pytest.raises(ConfigError, match="Use method = 'verified'"):
        sketchd.create("product", inputs=["entries"] * 3)


def test_a_chain_that_overflows_gives_no_answer():
    answer = solve("verified", *[np.full((3, 3), 1e100)] * 4)
    assert set(answer.result.values()) == {None}
    assert "overflows" in answer.warnings[0]


@every_method
@pytest.mark.parametrize("unit", [1e-100, 1e99])
def test_extreme_magnitudes(method, unit):
    a = positive(50, 3)
    plain, answer = solve(method, a, a).result, solve(method, a * unit, a * unit)
    assert not answer.warnings
    assert answer.result["matrix"] / unit**2 == pytest.approx(plain["matrix"], 1e-3)
    assert answer.result["error_bound"] / unit**2 == pytest.approx(plain["error_bound"], 1e-3)


@every_method
def test_inputs_with_no_row_in_common_get_a_warning(method):
    a = np.vstack([positive(100, 4), np.zeros((100, 4))])
    assert "share their keys" in solve(method, a, a[::-1]).warnings[0]
    assert "the product is zero" in solve(method, a, 0 * a).warnings[0]


@every_method
def test_a_given_size_states_its_own_eps(method):
    size = sketchd.create("product", method, eps=0.07).size
    assert sketchd.create("product", method, size=size).guarantee().eps == pytest.approx(0.07, 0.01)


def test_a_tiny_size_gives_no_bound_and_a_tiny_eps_is_refused():
    answer = solve("sparse", np.ones(9), np.ones(9), size=4)
    assert answer.result["error_bound"] is None
    assert "too small" in answer.warnings[0]
    with pytest.raises(ConfigError, match="eps: raise it"):
        sketchd.create("product", eps=1e-5)


@every_method
def test_memory_is_as_planned_and_above_the_lower_bound(method):
    sketch = sketchd.create("product", method, eps=0.2)
    extents = [Extent(500, 40, 20_000), Extent(500, 20, 10_000)]
    planned, least = sketch.memory(extents), sketch.lower_bound(extents)
    sketch.add(positive(500, 40)).add(positive(500, 20), input=1)
    assert planned == pytest.approx(sketch.memory(), 0.05)
    assert least is None if method == "verified" else 0 < least.bytes < planned


@pytest.mark.parametrize("method", [None, "sparse", "sign", "median", "rounded", "verified"])
def test_a_stream_with_itself_has_each_pair_once_with_its_cosine(method):
    base = np.random.default_rng(0).normal(size=(300, 4))
    a = np.c_[9 * base[:, 0], base[:, 0] + base[:, 1], 5 * base[:, 2], -base[:, 2], base[:, 3]]
    result = sketchd.solve("product", a, a, method=method, top=2).result
    assert all(entry["row"] == entry["col"] for entry in result["top"])
    assert [(pair["row"], pair["col"]) for pair in result["pairs"]] == [("0", "1"), ("2", "3")]
    gram, lengths, close = a.T @ a, np.linalg.norm(a, axis=0), 0.2 if method else 1e-12
    for pair, (i, j) in zip(result["pairs"], [(0, 1), (2, 3)], strict=True):
        assert pair["value"] == pytest.approx(gram[i, j], rel=close)
        assert pair["cosine"] == pytest.approx(gram[i, j] / lengths[i] / lengths[j], rel=close)
    assert "pairs" not in sketchd.solve("product", a, 2 * a, method=method).result


def test_a_stream_with_itself_has_pairs_before_it_has_data():
    for names, expected in ("aa", []), ("ab", None):
        sketch = sketchd.create("product", inputs=[sketchd.Input(name) for name in names])
        assert sketch.estimate().result.get("pairs") == expected
