"""Which windows a baseline is folded over, however they come to be final."""

import numpy as np
import pytest

from sketchd.baselines.group import SHORTEST_SILENCE
from sketchd.config import load_config
from sketchd.describe.plans import extents, plan
from sketchd.errors import ConfigError
from sketchd.output.estimate import timestamp
from tests.baselines.scored import Scored, Trailing, verdicts
from tests.event_time.in_memory import NOW
from tests.event_time.streams import MINUTE, START
from tests.faults.probe import ProbeParams

SECOND = 1000
SECONDS = 'window = { size = "1s", grace = 0, idle = "2s" }\n'
MINUTES = 'window = { size = "1m", grace = 0 }\n'


def fill(job, minutes, **fields):
    """Two messages in each of these minutes, and the wait that confirms a jump."""
    job.send(np.repeat(START + MINUTE * np.array(minutes), 2), **fields)
    job.wait(6 * SECOND)


def minutes_scored(job, group=None):
    return [(start - START) // MINUTE for start, g in verdicts(job.estimates) if g == group]


def test_a_silence_is_scored_live_as_it_is_in_a_backlog(scoring):
    counts = np.random.default_rng(0).integers(2, 9, 130)
    counts[10:25] = counts[40:120] = 0
    live = scoring(SECONDS)
    for count in counts:
        if count:
            live.send([live.wall] * count)
        live.wait(SECOND)
    backlog = scoring(SECONDS)
    backlog.wall += 130 * SECOND
    backlog.send(np.repeat(NOW + SECOND * np.arange(130), counts))

    scored = verdicts(live.estimates)
    assert scored == verdicts(backlog.estimates)
    seconds = [(start - NOW) // SECOND for start, _ in scored]
    assert seconds == [*range(40 + SHORTEST_SILENCE), *range(120, 129)]
    assert [said["total"] for said in scored.values()] == counts[seconds].tolist()
    assert [said["learned"] for said in scored.values()] == list(range(len(seconds)))


def test_a_long_history_has_a_long_silence_scored(scoring):
    job = scoring(MINUTES)
    fill(job, [*range(700), 5000, 5001, 5002, 5003])
    assert minutes_scored(job)[:1401] == [*range(1400), 5000]


@pytest.mark.parametrize("scale_out", [False, True])
@pytest.mark.parametrize("window", [MINUTES, 'window = { size = "3m", every = "1m" }\n'])
def test_a_crash_repeats_windows_with_the_same_scores(scoring, window, scale_out):
    minutes = [*range(12), *range(20, 40)]
    whole = scoring(window)
    fill(whole, minutes)
    crashing = scoring(window, scale_out=scale_out)
    for at in range(0, len(minutes), 4):
        crashing.is_stalled = at % 8 == 4
        crashing.send(np.repeat(START + MINUTE * np.array(minutes[at : at + 4]), 2))
        crashing.restart()
    crashing.wait(6 * SECOND)
    assert len(crashing.estimates) > len(whole.estimates) > 35
    assert verdicts(crashing.estimates) == verdicts(whole.estimates)


def test_an_open_window_is_compared_and_not_learned(scoring):
    job = scoring(MINUTES)
    fill(job, [0, 1, 2, 3, 3, 3])
    for _ in range(2):
        [result] = job.open_results()
        assert (result["total"], result["score"], result["learned"]) == (6, 4, 3)


def test_partial_sliding_windows_are_not_learned(scoring):
    job = scoring('window = { size = "3m", every = "1m", grace = 0 }')
    fill(job, range(8))
    said = [(e["result"]["total"], e["result"]["expected"]) for e in job.estimates]
    assert said[:5] == [(2, 0), (4, 0), (6, 0), (6, 6), (6, 6)]


def test_each_group_has_its_own_and_the_longest_silent_makes_room(scoring):
    job = scoring(MINUTES + 'group_by = "site"\nmax_groups = 2')
    for site, minutes in [("a", [0, 1]), ("b", [2, 3]), ("c", range(6, 10)), ("a", [12, 13, 14])]:
        fill(job, minutes, site=site)
    assert minutes_scored(job, "a") == [*range(6), 12, 13]
    assert minutes_scored(job, "b") == list(range(2, 12))
    assert job.estimates.last(group="a")["result"]["learned"] == 1
    assert "2 silent groups lost their baselines" in job.estimates[-1]["warnings"][-1]
    assert job.state.baseline_memory == dict.fromkeys("ac", Trailing().memory())
    assert job.state.memory() > 2 * Trailing().memory()


def test_only_the_stated_period_is_learned(scoring):
    period = f'from = "{timestamp(START + 2 * MINUTE)}", until = {timestamp(START + 5 * MINUTE)}'
    job = scoring(MINUTES + f"baseline = {{ {period} }}")
    fill(job, range(9))
    assert [e["result"]["learned"] for e in job.estimates] == [0, 0, 0, 1, 2, 3, 3, 3]
    assert not any(e["warnings"] for e in job.estimates)


def test_a_period_that_was_missed_is_a_warning(scoring):
    job = scoring(MINUTES + 'baseline = { until = "2020-01-01" }')
    fill(job, range(3))
    assert "learned nothing in the period" in job.estimates[-1]["warnings"][0]


def test_spans_and_the_period_follow_the_time_zone(scoring):
    window = 'window = { size = "1m", time_zone = "Asia/Kolkata" }\n'
    job = scoring(window + "baseline = { from = 1970-01-02 }")
    fill(job, range(3))
    assert job.estimates[0]["result"]["utc_offset"] == 330 * MINUTE
    assert job.spec.baseline_period == ((1440 - 330) * MINUTE, None)


@pytest.mark.parametrize("restarts", [False, True])
def test_what_a_fast_clock_taught_is_forgotten(scoring, restarts):
    job = scoring(SECONDS)
    for seconds, lead, value in [(20, 0, 1), (30, 3600 * SECOND, 1000), (10, 0, 1)]:
        if restarts:
            job.restart()
        before = job.estimates[-1:]
        for _ in range(seconds):
            job.send([job.wall + lead] * 2, value=value)
            job.wait(SECOND)
    assert before[0]["result"]["expected"] > 1000
    last = job.estimates[-1]
    assert last["window"]["end"] < timestamp(job.wall)
    assert 1 < last["result"]["expected"] <= 2
    assert last["result"]["learned"] > 20


def test_a_baseline_that_fails_costs_one_estimate(scoring, monkeypatch):
    compare = Trailing.compare
    monkeypatch.setattr(Trailing, "compare", lambda *a: compare(*a) if a[1].total != 4 else 1 / 0)
    job = scoring(MINUTES)
    fill(job, [0, 1, 1, 2, 3])
    assert ["error" in estimate for estimate in job.estimates] == [False, True, False]


def configured(folder, sketch):
    (folder / "job.toml").write_text(f"[streams.a]\n[sketches.s]\n{sketch}")
    return load_config(folder / "job.toml")


@pytest.mark.parametrize(
    ("sketch", "said"),
    [
        ("", r"sketches.s.window: is required, since scored compares"),
        ('baseline = { until = "2026-01-01" }', "set `window`"),
        (MINUTES + '[limits]\nsketch_memory = "1KB"', "needs 1,136 bytes even when empty"),
        (MINUTES + 'baseline = "2026-01-01"', "should be a table"),
        (MINUTES + 'baseline = { form = "2026-01-01" }', "Did you mean 'from'"),
        (MINUTES + 'baseline = { until = "May" }', "baseline.until: should be an ISO 8601 time"),
        (MINUTES + "baseline = { from = 2026-01-02, until = 2026-01-01 }", "one window after"),
    ],
)
def test_a_bad_config_is_refused(tmp_path, sketch, said):
    with pytest.raises(ConfigError, match=said):
        configured(tmp_path, f'plugin = "scored"\n{sketch}')


def test_a_period_needs_something_to_freeze(tmp_path):
    with pytest.raises(ConfigError, match="norm has no baseline to freeze"):
        configured(tmp_path, f'plugin = "norm"\n{MINUTES}baseline = {{ from = 2026-01-02 }}')


def test_a_plugin_keeps_a_parameter_of_its_own_named_baseline(tmp_path, monkeypatch):
    class Own(ProbeParams):
        baseline: float = 0

    monkeypatch.setattr(Scored, "params_type", Own)
    spec = configured(tmp_path, f'plugin = "scored"\n{MINUTES}baseline = 2.5').sketches["s"]
    assert (spec.recipe.params.baseline, spec.baseline_period) == (2.5, None)


def test_a_plan_counts_a_baseline_for_each_group(tmp_path):
    config = configured(tmp_path, f'plugin = "scored"\n{MINUTES}group_by = "site"\nmax_groups = 7')
    planned = plan(config.sketches["s"], extents(config, {}, {}, {}))
    assert planned["memory_bytes"] == 7 * (2 * 17 * 8 + Trailing().memory())
