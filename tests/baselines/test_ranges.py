"""What `unusual` finds in generated series, whose incidents are known."""

import numpy as np
import pytest

from sketchd import WindowSpan, packing
from sketchd.baselines.expectation import WARM_UP
from sketchd.baselines.score_range import ScoreRange
from sketchd.baselines.seasonal_range import SeasonalRange

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000


def ranges(values, step=MINUTE, expectation=None, sensitivity=1, frozen_at=np.inf, first=0):
    expectation = expectation or SeasonalRange(step)
    return [
        expectation.observe(
            value, WindowSpan(i * step, (i + 1) * step, step), sensitivity, learn=i < frozen_at
        )
        for i, value in enumerate(values.tolist(), first)
    ]


def fired(values, *arguments, **options):
    found = ranges(values, *arguments, **options)
    return [i for i, e in enumerate(found) if e and not e.low <= values[i] <= e.high]


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(100, 1, count)


def test_plain_noise_seldom_fires():
    assert sum(bool(fired(noise(500, seed))) for seed in range(40)) <= 1


def test_there_is_no_range_until_it_has_warmed_up():
    for expectation in (SeasonalRange(MINUTE), ScoreRange()):
        found = ranges(noise(WARM_UP + 1), expectation=expectation)
        assert found[:-1] == [None] * WARM_UP
        assert found[-1].low < 100 < found[-1].high


@pytest.mark.parametrize("step", [SECOND, MINUTE, 7 * MINUTE, DAY, 7 * DAY])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e9, -1e15)])
def test_a_spike_hides_neither_its_repeat_nor_a_drop(step, unit, origin):
    values = noise(300)
    values[0] = 30  # A window that is not whole.
    values[[100, 150, 200]] = 1e4, 1e4, 90
    assert fired(origin + unit * values, step) == [100, 150, 200]


def test_a_constant_allows_for_rounding_alone():
    values = 0.3 + 1e-16 * np.random.default_rng(0).integers(0, 3, 200)
    values[[100, 130, 160]] = 3, 3, 0
    assert fired(values) == [100, 130, 160]


@pytest.mark.parametrize("step", [20 * MINUTE, HOUR, DAY])
def test_a_weekday_as_quiet_as_a_weekend_is_unusual(step):
    times = np.arange(70 * DAY, step=step)
    is_working = (times // DAY % 7 < 5) & (times % DAY < 12 * HOUR)
    is_working[outage := 64 * DAY // step] = False
    values = noise(len(times)) + 100 * is_working
    assert [i for i in fired(values, step) if times[i] > 14 * DAY] == [outage]


def test_windows_under_a_minute_learn_the_day():
    times = np.arange(3 * DAY, step=30 * SECOND)
    values = noise(len(times)) + 50 * np.sin(2 * np.pi * times / DAY)
    errors = values[-2880:] - [e.value for e in ranges(values, 30 * SECOND)[-2880:]]
    assert errors.std() < 1.3


def test_a_small_shift_adds_up():
    values = noise(600)
    values[500:] += 2
    assert 503 < fired(values)[0] < 530


@pytest.mark.parametrize(("shift", "spread"), [(50, 1), (-50, 1), (0, 10)])
def test_a_lasting_change_becomes_normal_unless_the_baseline_is_frozen(shift, spread):
    values = noise(1200)
    values[400:] = 100 + shift + spread * (values[400:] - 100)
    found = fired(values)
    assert 400 <= found[0] < 405
    assert sum(i > 700 for i in found) < 3
    assert fired(values, frozen_at=400)[-1] > 1190


def test_a_slow_fault_needs_a_frozen_baseline():
    values = noise(3000)
    values[400:] += np.linspace(0, 4, 2600)
    assert len(fired(values)) < 3
    assert len(fired(values, frozen_at=400)) > 1000


@pytest.mark.parametrize("new", [lambda: SeasonalRange(MINUTE), ScoreRange])
def test_a_higher_sensitivity_only_adds_firings(new):
    values = np.random.default_rng(0).standard_t(4, 1500)
    low, usual, high = (set(fired(values, MINUTE, new(), s)) for s in (0.3, 1, 2))
    assert low < usual < high


@pytest.mark.parametrize("new", [lambda: SeasonalRange(HOUR), ScoreRange])
def test_a_restored_one_and_a_copy_go_on_alike(new):
    values, original = np.random.default_rng(0).standard_t(2, 600), new()
    ranges(values[:300], HOUR, original)
    restored = new().restore(packing.unpack(packing.pack(original.serialize())))
    twins = [original.copy(), original, restored]
    first, *others = (ranges(values[300:], HOUR, twin, first=300) for twin in twins)
    assert others == [first, first]


@pytest.mark.parametrize("fields", [1, 40])
def test_a_score_fires_each_time_it_rises_and_never_for_a_fall(fields):
    scores = np.log1p(np.random.default_rng(0).chisquare(fields, 3000) / fields)
    incidents = list(range(300, 3000, 200))
    scores[incidents], scores[1000] = np.log1p(100), -5
    assert fired(scores, MINUTE, ScoreRange()) == incidents
