from collections import Counter
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sketchd import ConfigError
from sketchd.checkpoint.merging import merge_snapshots, open_state
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.event_time.steps import LocalSteps
from tests.event_time.streams import finals, fresh, span, timed_updates, within
from tests.event_time.test_windows import config

HOUR, DAY = 3_600_000, 86_400_000
PARIS = ZoneInfo("Europe/Paris")


def ms(*parts, zone=PARIS):
    return round(datetime(*parts, tzinfo=zone).timestamp() * 1000)


def local(time, zone=PARIS):
    return datetime.fromtimestamp(time / 1000, zone)


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 29, 23), (10, 25, 25)])
@pytest.mark.parametrize("days", [1, 7])
def test_windows_follow_local_days(harness, month, day, hours, days):
    run = harness(f'window = {{ size = "{days}d", every = "1d", time_zone = "Europe/Paris" }}')
    times = ms(2026, month, day - 9) + HOUR // 2 * np.arange(48 * 12)
    run.send(times)
    by_day = Counter(local(time).date() for time in times)
    assert len(run.finals) == 11
    for frozen in run.finals:
        start, end = map(local, frozen.span)
        assert (start.hour, end.hour, end.date() - start.date()) == (0, 0, timedelta(days))
        assert frozen.pane.updates == sum(by_day[start.date() + timedelta(i)] for i in range(days))
    assert run.finals[9].pane.updates == 2 * (hours + 24 * (days - 1))


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "Asia/Kolkata", "America/Santiago", "Australia/Lord_Howe"]
)
@pytest.mark.parametrize("length", [HOUR, 2 * HOUR, 6 * HOUR, DAY, 7 * DAY])
def test_every_time_lies_in_its_step_and_steps_start_on_round_local_times(zone, length):
    steps, rng = LocalSteps(length, zone), np.random.default_rng(0)
    times = np.append(ms(2026, 1, 1) + rng.integers(0, 365 * DAY, 1000), [0, ms(8999, 1, 1)])
    for time, index in zip(times.tolist(), steps.indices(times).tolist(), strict=True):
        assert index >= 0 and steps.start(index) <= time < steps.start(index + 1)
    year = range(steps.index(ms(2026, 1, 1)), steps.index(ms(2027, 1, 1)))
    starts = [local(steps.start(index), ZoneInfo(zone)) for index in year]
    # Only a start that the change of clocks skips may be off.
    assert sum(bool((60 * s.hour + s.minute) * 60_000 % length) for s in starts) <= 1
    assert length < 7 * DAY or {start.weekday() for start in starts} == {0}


def test_the_repeated_hour_has_its_own_window():
    steps = LocalSteps(HOUR, "Europe/Paris")
    first = steps.index(ms(2026, 10, 25))
    assert {b - a for a, b in pairwise(map(steps.start, range(first, first + 6)))} == {HOUR}


def test_local_days_work_with_replay_and_scale_out(job):
    updates = timed_updates(1500, 3 * 24 * 60, start=ms(2025, 10, 25, 1))
    sketch = 'plugin = "low_rank"\nmethod = "two_pass"\nk = 2\nsize = 4'
    job.configure(config('size = "1d", time_zone = "Europe/Paris"', sketch)).create_topic(2)
    job.send(updates)
    job.run_to_end(role="worker")
    closed = finals(job.run_to_end(role="reducer"), "s")
    assert [span(e) for e in closed[:2]] == list(pairwise(ms(2025, 10, d) for d in (25, 26, 27)))
    for estimate in closed:
        expected = fresh(within(updates, estimate), "low_rank", method="two_pass", k=2, size=4)
        np.testing.assert_allclose(
            estimate["result"]["singular_values"], expected["singular_values"]
        )


def test_snapshots_keep_the_zone_and_can_be_added(harness):
    def site(name, zone):
        run = harness(f'window = {{ size = "1d"{zone} }}')
        run.send([ms(2026, 3, 29, 0, 30)] * 2)
        record = {"definition": run.spec.definition, "tally": run.state.serialize()}
        return Snapshot("", {"a": name}, {"s": record})

    total = merge_snapshots([site(name, ', time_zone = "Europe/Paris"') for name in "xy"])
    (frozen,) = open_state("s", total.sketches["s"]).freeze_remaining()
    assert (frozen.span, frozen.pane.updates) == ((ms(2026, 3, 29), ms(2026, 3, 30)), 4)
    assert "time_zone" not in site("z", "").sketches["s"]["definition"]


def test_an_unknown_zone_is_refused(harness):
    with pytest.raises(ConfigError, match="Europe/Paris"):
        harness('window = { size = "1d", time_zone = "Europe/Pariss" }')
