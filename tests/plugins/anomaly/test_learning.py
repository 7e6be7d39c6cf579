"""Seasons, lasting changes and frozen baselines."""

import numpy as np
import pytest

from sketchd import packing
from tests.plugins.anomaly.streams import (
    ALARMING,
    DAY,
    HOSTS,
    HOUR,
    MINUTE,
    MONDAY,
    SECOND,
    Watcher,
    first,
    readings,
    traffic,
)

KINDS = pytest.mark.parametrize("shape", ["vector", "fields"])
SEEDS = pytest.mark.parametrize("seed", range(2))


def source(shape, seed):
    """Gives a window's data at a level, where 1 is the usual."""
    rng = np.random.default_rng(seed)
    return lambda level: traffic(rng, level) if shape == "vector" else readings(rng, level=level)


def by_day(days):
    return 1 - 0.7 * np.cos(2 * np.pi * days)


def by_week(days):
    return 0.3 if days % 7 >= 5 else 1.0


def assert_flagged(watcher, data, windows=4):
    """A fault that lasts for a few windows, which are not learned."""
    assert watcher.run(lambda _: data, windows, learn=False).max() > ALARMING


@KINDS
@SEEDS
def test_a_daily_season(shape, seed):
    at, watcher = source(shape, seed), Watcher(shape, 10 * MINUTE)
    scores = watcher.run(lambda days: at(by_day(days)), 144 * 4 + 72)
    assert scores[144 * 2 :].max() < ALARMING
    # It is noon, and these are normal levels for other hours.
    assert_flagged(watcher, at(1.0))
    watcher.run(lambda days: at(by_day(days)), 72)
    assert_flagged(watcher, at(1.0))


@KINDS
@pytest.mark.parametrize(("step", "seed"), [(HOUR, 0), (6 * HOUR, 1), (DAY, 2), (DAY, 3)])
def test_a_weekly_season(shape, step, seed):
    at, watcher, day = source(shape, seed), Watcher(shape, step), DAY // step
    weeks = 3 if step == HOUR else 8

    def usual(days):
        return at(by_week(days) * (by_day(days) if step < DAY else 1))

    scores = watcher.run(usual, (7 * weeks + 2) * day + day // 2)
    assert scores[-9 * day :].max() < ALARMING
    noon = 1.7 if step < DAY else 1
    assert_flagged(watcher, at(0.3 * noon), 2)  # A Sunday's level on a Wednesday,
    watcher.run(usual, 3 * day - 2)
    assert_flagged(watcher, at(noon), 2)  # and the reverse.


def test_seasons_of_one_second_windows_take_no_more_memory():
    at, watcher, sizes = source("fields", 0), Watcher("fields", SECOND), []
    for sample in range(96 * 23):
        watcher.now = MONDAY + sample * 15 * MINUTE
        result = watcher.see(*at(by_day(sample / 96)))
        if sample % 1000 == 100:
            sizes.append(len(packing.pack(watcher.baseline.serialize())))
    assert result["score"] < ALARMING
    watcher.now += DAY // 2
    cause = watcher.peek(*at(0.3))["causes"][0]
    assert cause["expected"] / cause["value"] == pytest.approx(1.7 / 0.3, rel=0.5)
    assert max(sizes) < 1.01 * min(sizes) and max(sizes) < 1.1 * watcher.baseline.memory()


def test_a_short_nightly_job_is_normal_at_its_own_hour_alone():
    at, watcher = source("vector", 0), Watcher("vector", 10 * MINUTE)
    job = np.where(np.arange(12) == 4, 20, 1)
    scores = watcher.run(lambda days: at(job if round(days * 144) % 144 == 13 else 1), 144 * 4 + 60)
    assert scores[144 * 2 :].max() < ALARMING
    assert watcher.peek(*at(job))["score"] > ALARMING


@KINDS
@SEEDS
@pytest.mark.parametrize("level", [0, 3])
def test_a_lasting_change_becomes_normal_and_the_next_one_is_seen(shape, seed, level):
    at, watcher = source(shape, seed), Watcher(shape, patience=40)
    watcher.run(lambda _: at(1), 250)
    scores = watcher.run(lambda _: at(level), 130)
    assert scores[10:25].min() > ALARMING > scores[75:].max()
    assert_flagged(watcher, at(1))


@KINDS
def test_a_season_that_doubles_for_good_becomes_normal(shape):
    at, watcher = source(shape, 0), Watcher(shape, HOUR // 2)
    watcher.run(lambda days: at(by_day(days)), 48 * 8)
    scores = watcher.run(lambda days: at(2 * by_day(days)), 48 * 8)
    assert scores[:36].max() > ALARMING > scores[48 * 2 :].max()


def test_a_new_key_becomes_normal_and_is_then_missed():
    rng, watcher, keys = np.random.default_rng(0), Watcher("vector", patience=40), HOSTS.names()
    watcher.run(lambda _: traffic(rng), 250)
    scores = watcher.run(lambda _: ([*traffic(rng)[0], rng.poisson(900)], [*keys, "new"]), 130)
    assert scores[:25].min() > ALARMING > scores[55:].max()
    result = watcher.peek(*traffic(rng))
    assert result["score"] > ALARMING and first(result)[1] == "new"


def test_noise_that_lasts_becomes_normal():
    rng, watcher = np.random.default_rng(0), Watcher("fields", patience=40)
    watcher.run(lambda _: (rng.normal(size=(1, 4)),), 400)
    scores = watcher.run(lambda _: (rng.normal(scale=20, size=(1, 4)),), 200)
    assert scores[10:25].min() > ALARMING > scores[100:].max()


@KINDS
def test_an_incident_neither_hides_the_next_nor_echoes(shape):
    at, watcher = source(shape, 0), Watcher(shape, 10 * MINUTE)
    watcher.run(lambda _: at(1), 200)
    watcher.run(lambda _: at(1000), 5)
    assert watcher.run(lambda _: at(1), 144 * 2)[40:].max() < ALARMING
    assert_flagged(watcher, at(2))


@KINDS
def test_a_frozen_baseline_keeps_its_seasons_and_shows_a_slow_drift(shape):
    at, frozen, trailing = source(shape, 0), Watcher(shape, HOUR), Watcher(shape, HOUR)
    for watcher in (frozen, trailing):
        watcher.run(lambda days: at(by_day(days)), 24 * 7)
    assert frozen.run(lambda days: at(by_day(days)), 48, learn=False).max() < ALARMING
    trailing.run(lambda days: at(by_day(days)), 48)

    def drifting(days):
        return at(by_day(days) + 0.03 * (days - 9))

    followed = trailing.run(drifting, 24 * 14)[-24:].mean()
    assert frozen.run(drifting, 24 * 14, learn=False)[-24:].min() > max(ALARMING, followed + 1)
