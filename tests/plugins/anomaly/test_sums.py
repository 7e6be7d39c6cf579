"""One window's state: linear, of fixed size, and readable with a million keys."""

import numpy as np
import pytest

import sketchd
from sketchd import Input, InputError, Keys, Shape, UpdateBatch
from sketchd.testing import check_plugin
from sketchd_plugins.anomaly.sketch import Anomaly
from tests.plugins.anomaly.streams import ALARMING, FIELDS, Watcher, first, flows, plus, readings

TABLE = [Input(shape=Shape.ROWS, columns=FIELDS)]


def test_listed_columns_keep_the_contract():
    check_plugin(Anomaly, TABLE)


def test_moments_survive_a_large_mean_a_merge_and_a_retraction():
    rows = readings(np.random.default_rng(0), 90)[0] + [0, 0, 0, 1e10]
    window, other = (sketchd.create("anomaly", inputs=TABLE) for _ in "ab")
    window.add(rows[:40]).merge(other.add(rows[40:, ::-1], None, FIELDS[::-1]))
    window.remove(rows[:10])
    assert window.estimate().result["total"] == 80
    assert window.sums.mean() == pytest.approx(rows[10:].mean(0), rel=1e-12)
    assert window.sums.covariance() == pytest.approx(np.cov(rows[10:].T, ddof=0), abs=1e-6)


def test_a_column_that_is_not_listed_is_refused_by_name():
    with pytest.raises(InputError, match="'fan' is not among"):
        sketchd.create("anomaly", inputs=TABLE).add([[1, 2]], None, ["cpu", "fan"])


@pytest.mark.parametrize("seed", range(3))
def test_spreads_are_close_among_other_keys_and_after_deletions(seed):
    rng, sizes = np.random.default_rng(seed), np.array([1000, 4100, 30_000])
    window = sketchd.create("anomaly", inputs=["entries"], size=4096, seed=seed)
    junk = UpdateBatch.of([-1] * 50_000, range(50_000), rng.random(50_000))
    scans = np.repeat([-1, -2, -3], sizes), np.arange(sizes.sum()), rng.choice([-1, 1], sizes.sum())
    window.add(junk).add(plus(flows(rng, 50_000, 10**6), *scans)).remove(junk)
    spreads, variances = window.read().families[1].read(np.array([-1, -2, -3, -4]))
    assert spreads[:3] == pytest.approx(sizes, rel=0.3)
    assert (np.abs(spreads - [*sizes, 0]) < 4 * np.sqrt(variances)).all()


def test_names_come_from_the_sketch_among_millions_of_keys():
    rng, watcher = np.random.default_rng(0), Watcher("entries", patience=8, size=4096)
    servers = Keys.of([f"server-{i}.example" for i in range(4)])

    def window(heights=(1, 1, 1, 1), count=60_000):
        noise = *rng.integers(0, 2**60, (2, count)), rng.integers(1, 100, count)
        steady = UpdateBatch.of(servers, ["db"] * 4, rng.normal(1e5, 1000, 4) * heights)
        return plus(steady, *noise)

    assert np.nanmax(watcher.run(lambda _: (window(),), 22)) < ALARMING
    assert watcher.warnings == []
    assert watcher.sketch(window(count=10**6)).memory() == watcher.sketch().memory() < 4e6

    vanished = watcher.peek(window((1, 1, 0, 1)))
    named = {(cause["kind"], cause["key"]): cause for cause in vanished["causes"]}
    assert vanished["score"] > ALARMING and ("cell", "server-2.example|db") in named
    assert named["row", "server-2.example"]["expected"] == pytest.approx(1e5, rel=0.03)
    assert abs(named["row", "server-2.example"]["value"]) < 1000

    scan = watcher.peek(plus(window(), ["10.0.1.7"] * 4100, range(4100), [40] * 4100))
    [spread] = [cause for cause in scan["causes"] if cause["measure"] == "spread"]
    assert scan["score"] > ALARMING and first(scan)[:2] == ("row", "10.0.1.7")
    assert spread["key"] == "10.0.1.7" and spread["value"] == pytest.approx(4100, rel=0.3)


def test_a_window_that_outgrows_its_exact_start_is_not_strange_for_that():
    rng, watcher = np.random.default_rng(0), Watcher("entries")
    watcher.run(lambda _: (flows(rng),), 60)
    junk = UpdateBatch.of(range(300_000), range(300_000), np.ones(300_000))
    window = watcher.sketch(batch := flows(rng)).add(junk).remove(junk)
    assert window.exact_matrices() is None
    sketched = watcher.baseline.compare(window, watcher.span()).result
    assert sketched["score"] == pytest.approx(watcher.peek(batch)["score"], abs=0.3)


def test_keys_too_long_to_be_named_draw_a_warning():
    keys = [f"{i:02}" * 1000 for i in range(60)]
    window = sketchd.create("anomaly", inputs=["vector"], size=512).add(np.full(60, 5), keys)
    assert "key_bytes" in window.read().warnings[0]
