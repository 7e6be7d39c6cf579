"""What is flagged, what is named, and what is left alone."""

import numpy as np
import pytest

from sketchd import UpdateBatch
from sketchd.testing import assert_close
from tests.plugins.anomaly.streams import (
    ALARMING,
    FIELDS,
    HOSTS,
    RATES,
    Watcher,
    first,
    flows,
    plus,
    readings,
    traffic,
)

SEEDS = range(3)


def trained(shape, make, windows=150, **params):
    """A watcher that has seen a quiet stream, and found it quiet."""
    watcher = Watcher(shape, **params)
    scores = watcher.run(lambda _: make(), windows)
    assert np.isnan(scores[:31]).all() and scores[31:].max() < ALARMING
    return watcher


def only(position, factor):
    return np.where(np.arange(len(RATES)) == position, factor, 1.0)


@pytest.mark.parametrize("seed", SEEDS)
def test_keys_that_rise_drop_vanish_or_are_new(seed):
    rng = np.random.default_rng(seed)
    watcher = trained("vector", lambda: traffic(rng))
    for position, factor in ((11, 2.5), (1, 0.5), (9, 0)):
        values, keys = traffic(rng, only(position, factor))
        result = watcher.peek(values, keys)
        cause = result["causes"][0]
        assert result["score"] > ALARMING
        assert first(result) == ("key", f"10.0.0.{position}", "total")
        assert cause["value"] == values[position]
        assert cause["expected"] == pytest.approx(RATES[position], rel=0.05)
        assert np.sign(cause["z"]) == np.sign(factor - 1)
    result = watcher.peek([*traffic(rng)[0], 300], [*HOSTS.names(), "naïve <b>"])
    assert result["score"] > ALARMING and first(result)[1] == "naïve <b>"
    assert result["causes"][0]["expected"] == 0


@pytest.mark.parametrize("shape", ["vector", "entries", "fields"])
def test_silence_is_flagged_but_a_window_that_is_filling_is_not(shape):
    rng = np.random.default_rng(0)

    def make(share=1.0):
        if shape == "entries":
            return (flows(rng, int(300 * share)),)
        return traffic(rng, share) if shape == "vector" else readings(rng, int(40 * share))

    watcher = trained(shape, make)
    silent, usual = watcher.peek(), watcher.sketch(*make()).estimate().result["total"]
    assert silent["score"] > ALARMING and silent["causes"][0]["value"] == 0
    assert silent["expected_total"] == pytest.approx(usual, rel=0.1)
    for share in (0.03, 0.3, 0.9):
        assert watcher.peek(*make(share), final=False)["score"] < ALARMING
    assert watcher.peek(*make(0.3))["score"] > ALARMING
    assert watcher.peek(*make(4), final=False)["score"] > ALARMING


@pytest.mark.parametrize("seed", SEEDS)
def test_a_scan_is_named_by_its_spread_though_its_bytes_are_few(seed):
    rng = np.random.default_rng(seed)
    watcher = trained("entries", lambda: (flows(rng),), 100)
    scan = watcher.peek(plus(flows(rng), [3] * 200, range(200), [1] * 200))
    assert scan["score"] > ALARMING and first(scan) == ("row", "3", "spread")
    assert 200 < scan["causes"][0]["value"] <= 215 and 4 < scan["causes"][0]["expected"] < 15
    flood = watcher.peek(plus(flows(rng), range(500, 900), [10**6] * 400, [1] * 400))
    assert flood["score"] > ALARMING and first(flood) == ("col", "1000000", "spread")


def test_a_cell_is_named_when_its_row_and_column_look_normal():
    rng = np.random.default_rng(0)
    watcher = trained("entries", lambda: (rng.normal(100, 1, (3, 3)), "abc", "xyz"), 60)
    swap = np.array([[30, -30, 0], [-30, 30, 0], [0, 0, 0]])
    result = watcher.peek(rng.normal(100, 1, (3, 3)) + swap, "abc", "xyz")
    named = {(c["kind"], c["key"], c["row"], c["col"]) for c in result["causes"][:4]}
    assert named == {("cell", f"{row}|{col}", row, col) for row in "ab" for col in "xy"}


@pytest.mark.parametrize("seed", SEEDS)
def test_one_row_that_is_off_or_breaks_a_correlation(seed):
    rng = np.random.default_rng(seed)
    watcher = trained("fields", lambda: readings(rng), 400)
    result = watcher.peek([[50, 200, 10, 1e6 - 20]])
    assert result["score"] > ALARMING and first(result) == ("field", "temp", "mean")
    assert result["causes"][0]["expected"] == pytest.approx(1e6, abs=0.5)
    together, apart = (watcher.peek([[58, 200 + off, 10, 1e6]])["score"] for off in (16, -16))
    assert apart > together + 0.5


@pytest.mark.parametrize("seed", SEEDS)
def test_rows_whose_means_are_usual_and_whose_scatter_is_not(seed):
    rng = np.random.default_rng(seed)
    watcher = trained("fields", lambda: readings(rng, 200), 80)
    [wider], [unlinked] = readings(rng, 200), readings(rng, 200)
    wider[:, 2] = 10 + 3 * (wider[:, 2] - wider[:, 2].mean())
    rng.shuffle(unlinked[:, 0])
    assert first(watcher.peek(wider)) == ("field", "net", "deviation")
    assert first(watcher.peek(unlinked))[1:] in [(name, "correlation") for name in FIELDS[:2]]
    assert min(watcher.peek(rows)["score"] for rows in (wider, unlinked)) > ALARMING


def test_a_field_that_never_varied_gives_a_finite_score():
    watcher = trained("fields", lambda: ([[0.1, 0, 7, 1e9]],), 300)
    assert watcher.peek([[0.1, 0, 7, 1e9]])["score"] < 1e-6
    result = watcher.peek([[0.1, 1, 7, 1e9]])
    assert ALARMING < result["score"] < 100 and first(result)[1] == "disk"


@pytest.mark.parametrize("shape", ["entries", "fields"])
def test_the_unit_and_the_sign_of_the_values_do_not_matter(shape):
    def results(unit):
        rng, watcher, found = np.random.default_rng(0), Watcher(shape, patience=16), []
        for i in range(130):
            if shape == "fields":
                data = readings(rng, 20, 1 + (i > 80))[0] * unit * [1, unit, 1, 1]
            else:
                data = plus(flows(rng), [77], [5], [90_000 * (i > 80)]).scaled(unit)
            if (result := watcher.see(data))["score"]:
                found.append([result["score"], first(result)])
        return found

    expected = results(1.0)
    assert max(score for score, _ in expected) > ALARMING
    for unit in (1e-9, 1448.0, -0.3):
        assert_close(results(unit), expected, 1e-3)


def test_whole_rows_with_no_listed_columns_are_watched_by_column():
    rng, words = np.random.default_rng(0), ["the", "cat", "sat"]
    watcher = trained(
        "rows", lambda: (rng.poisson(5, (30, 3)), rng.integers(0, 2**60, 30), words), 60
    )
    assert first(watcher.peek(rng.poisson([5, 5, 0], (30, 3)), None, words))[:2] == ("field", "sat")


def test_keys_that_come_and_go_are_normal_and_a_heavy_one_is_not():
    rng = np.random.default_rng(0)

    def make(*extra):
        values = [*traffic(rng)[0], *rng.integers(1, 400, 30), *extra]
        return values, [*HOSTS.names(), *rng.integers(0, 2**60, len(values) - len(HOSTS))]

    watcher = trained("vector", make, 200, follow=100)
    values, keys = make(8000)
    assert first(watcher.peek(values, keys))[1] == str(keys[-1])
    values[10] = 0
    assert first(watcher.peek(values[:-1], keys[:-1]))[1] == "10.0.0.10"


@pytest.mark.parametrize("shape", ["entries", "fields"])
def test_comparing_changes_nothing_and_a_restart_changes_no_score(shape):
    rng, plain, restarted = np.random.default_rng(0), *(Watcher(shape, 1_800_000) for _ in "ab")
    for i in range(130):
        data = readings(rng, 10) if shape == "fields" else (flows(rng, 50, 10 + i),)
        if i % 12 == 0:
            restarted.restart()
            restarted.peek(UpdateBatch.of([], [], []), final=False)
            assert restarted.peek(*data) == plain.peek(*data)
            assert restarted.peek(*data) == restarted.see(*data) == plain.see(*data)
        else:
            assert restarted.see(*data) == plain.see(*data)


def test_a_spike_counts_for_less_in_a_field_that_often_has_them():
    rng, watcher = np.random.default_rng(0), Watcher("fields")

    def row(spike=(0, 0, 0, 0)):
        return (rng.normal(size=(1, 4)) + spike,)

    for window in range(1500):
        watcher.see(*row([60 * (window % 100 == 40), 0, 0, 0]))
    spiky, calm = (watcher.peek(*row(spike))["score"] for spike in 60 * np.eye(4)[:2])
    assert calm > 3 * spiky


def test_a_keys_error_counts_for_more_when_it_goes_on_and_leaves_no_echo():
    rng = np.random.default_rng(0)
    watcher = trained("vector", lambda: traffic(rng))
    raised = traffic(rng, only(3, 2))
    once, again, *_ = [watcher.see(*raised) for _ in range(3)]
    assert again["score"] > once["score"] + 0.5
    assert again["causes"][0]["z"] <= once["causes"][0]["z"]
    assert watcher.see(*traffic(rng))["score"] < ALARMING


@pytest.mark.parametrize("absurd", [1e3, 1e9])
def test_one_absurd_reading_leaves_a_field_watched(absurd):
    def later_score(reading):
        rng, watcher = np.random.default_rng(0), Watcher("fields")
        for window in range(1000):
            watcher.see(rng.normal(size=(1, 4)) + reading * (window == 500) * np.eye(4)[0])
        return watcher.peek([[20, 0, 0, 0]])["score"]

    assert later_score(absurd) > max(ALARMING, later_score(0) / 2)
