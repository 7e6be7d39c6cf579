from collections import Counter

import numpy as np
import pytest

from sketchd.event_time import disorder
from sketchd.state.factory import new_state
from tests.event_time.in_memory import NOW

SECOND, HOUR, YEAR = 1000, 3_600_000, 365 * 86_400_000
WINDOW = 'window = { size = "5s", grace = "2s" }'
DECAY = 'half_life = "2s"'
LEADS = pytest.mark.parametrize("lead", [12 * SECOND, HOUR, 3 * YEAR], ids=["12s", "1h", "3y"])
PAST = NOW - 10 * YEAR


def assert_whole(run, times, until):
    """Each window with data up to `until` is final, and no final window lacks an update."""
    expected, counts = Counter(int(t) // 5000 * 5000 for t in times), run.counts()
    assert run.state.counts["late"] == 0
    assert counts == {start: expected[start] for start in counts}
    assert {start for start in expected if start + 5000 <= until} <= set(counts)


def window_warnings(run):
    """Less the stream's own, which count the times that are implausible."""
    return [warning for warning in run.state.warnings() if not warning.startswith("a: ")]


def assert_decayed(run, times, newest):
    (frozen,) = run.state.freeze()
    assert frozen.now == newest
    weight = sum(2 ** ((t - newest) / 2000) for t in times if t < frozen.span.end)
    assert frozen.pane.sketch.estimate().result["value"] == pytest.approx(weight)


def send_live(run, lead, *, behind=0, partition=0, bursts=(10, 40, 41, 69)):
    """One message each 0.4 s, and bursts from a fast producer. Returns all times, and the last."""
    sent = []
    for i in range(70):
        run.wait(400)
        now = run.wall - behind
        run.send([now])
        sent.append(now)
        for fast in [now + lead, now + lead + 1] * (i in bursts):
            run.send([fast], partition)
            sent.append(fast)
        if i == 40:
            run.restart()
    return sent, now


@LEADS
@pytest.mark.parametrize("scale_out", [False, True], ids=["single", "scale-out"])
@pytest.mark.parametrize(
    ("behind", "partition"), [(0, 0), (0, 1), (10 * YEAR, 0)], ids=["shared", "own", "history"]
)
def test_a_fast_producer_closes_no_window_for_the_others(
    harness, lead, scale_out, behind, partition
):
    run = harness(WINDOW, partition + 1, scale_out=scale_out)
    sent, last = send_live(run, lead, behind=behind, partition=partition)
    assert_whole(run, sent, last - 20 * SECOND)
    assert run.state.freeze()[0].span.start <= last + SECOND
    (warning,) = window_warnings(run)
    assert f"partition {partition} of a" in warning and "producer's clock" in warning
    assert {12 * SECOND: "seconds", HOUR: "60 minutes", 3 * YEAR: "3 years"}[lead] in warning

    run.wait(20 * SECOND)  # The input goes idle just after a burst, and then resumes.
    assert_whole(run, sent, last + 5 * SECOND)
    run.send([run.wall - behind] * 2)
    assert run.state.counts["late"] == 0


@LEADS
@pytest.mark.parametrize("scale_out", [False, True], ids=["single", "scale-out"])
@pytest.mark.parametrize(
    ("behind", "partition"), [(0, 0), (0, 1), (10 * YEAR, 0)], ids=["shared", "own", "history"]
)
def test_a_fast_producer_fades_nothing(harness, lead, scale_out, behind, partition):
    run = harness(DECAY, partition + 1, scale_out=scale_out)
    sent, last = send_live(run, lead, behind=behind, partition=partition)
    assert_decayed(run, sent, last)


def backlog(lead, share, burst, start=PAST):
    """Ten messages a second, of which bursts come from a fast producer."""
    rng = np.random.default_rng(burst)
    on_time = start + 100 * np.arange(6000)
    is_fast = np.repeat(rng.random(6000 // burst) < share, burst)
    is_fast[:burst] = False
    return on_time + lead * is_fast, on_time[~is_fast][-1]


@pytest.mark.parametrize("lead", [40 * SECOND, HOUR, 3 * YEAR])
@pytest.mark.parametrize(("share", "burst"), [(0.6, 1), (0.01, 2), (0.3, 200)])
@pytest.mark.parametrize("start", [PAST, NOW - 600 * SECOND], ids=["history", "until now"])
def test_a_fast_producer_in_a_backlog(harness, lead, share, burst, start):
    times, last = backlog(lead, share, burst, start)
    run = harness(WINDOW)
    run.backlog(len(times))
    for piece in np.array_split(times, 13):
        run.send(piece)
    run.trigger.on_end_of_input(run.state)
    assert_whole(run, times, last - 7 * SECOND)
    assert max(run.counts()) < start + 600 * SECOND
    assert "ahead" in window_warnings(run)[0]


@pytest.mark.parametrize("behind", [0, 10 * YEAR], ids=["live", "history"])
def test_the_fast_producer_may_come_first(harness, behind):
    run = harness(WINDOW)
    run.send(first := [NOW - behind + HOUR] * 2)
    sent, last = send_live(run, 0, behind=behind, bursts=())
    assert_whole(run, first + sent, last - 3 * SECOND)
    assert "60 minutes ahead" in window_warnings(run)[0]


@pytest.mark.parametrize("start", [NOW - 60 * SECOND, NOW, NOW + YEAR])
@pytest.mark.parametrize("scale_out", [False, True])
def test_a_stream_that_is_all_ahead_is_followed(harness, start, scale_out):
    run, times = harness(WINDOW, 2, scale_out=scale_out), start + 500 * np.arange(400)
    for i, piece in enumerate(np.array_split(times, 20)):
        run.send(piece[::2], 0)
        run.send(piece[1::2], 1)
        if i == 10:
            run.restart()
    assert_whole(run, times, times[-1] - 5 * SECOND)
    assert window_warnings(run) == []


def test_a_stream_that_jumps_ahead_for_good_is_followed_and_can_come_back(harness):
    run, sent = harness(WINDOW), []
    for lead in [0] * 10 + [HOUR] * 40 + [0] * 20:
        run.wait(SECOND)
        run.send([run.wall + lead])
        sent.append(run.wall + lead)
    assert_whole(run, sent, run.wall - 5 * SECOND)
    assert NOW + HOUR + 30 * SECOND in run.counts()


def spoiled(run, lead):
    """The state that the last release saved after two messages from a fast clock."""
    saved = new_state(run.spec, run.state.offsets).serialize()
    fast = NOW + lead
    hands = [["a", 0, NOW - 9000, NOW - 400, fast]]
    saved["clock"] = {"hands": hands, "latest": fast, "silence": 0}
    saved = {key: saved[key] for key in saved.keys() - {"dropped", "reopened"}}
    if run.spec.window:
        saved["closed"] = (fast - 2000) // 5000
    run.start(new_state(run.spec, {}).restore(saved))


@LEADS
@pytest.mark.parametrize("scale_out", [False, True])
def test_spoiled_state_recovers(harness, lead, scale_out):
    run = harness(WINDOW, scale_out=scale_out)
    spoiled(run, lead)
    sent, last = send_live(run, 0, bursts=())
    assert_whole(run, sent, last - 3 * SECOND)
    was_reopened = [any("opened again" in w for w in frozen.warnings) for frozen in run.finals]
    assert was_reopened == [True] + [False] * (len(run.finals) - 1)

    run = harness(DECAY, scale_out=scale_out)
    spoiled(run, lead)
    assert_decayed(run, *send_live(run, 0, bursts=()))


def test_panes_ahead_are_dropped_before_they_exhaust_memory(harness):
    run, sent = harness(WINDOW, max_memory=8000), []
    for _ in range(200):
        run.wait(SECOND)
        run.send([run.wall, run.wall + YEAR])
        sent.append(run.wall)
        assert run.state.memory() <= 8000
    assert_whole(run, sent, run.wall - 5 * SECOND)
    assert "were dropped" in run.state.warnings()[-1]


def unsorted(kind, count):
    rng, times = np.random.default_rng(count), PAST + 700 * np.arange(count)
    return {
        "shuffled": rng.permutation(times),
        "reversed": times[::-1],
        "two runs": np.append(times, times[: count // 2]),
        "late": times - HOUR * (rng.random(count) < 0.1) * (np.arange(count) > 0),
        "unset": times * (np.arange(count) % 3 > 0),
        "gap": times + HOUR * (np.arange(count) > count // 2),
    }[kind]


@pytest.mark.parametrize("kind", ["shuffled", "reversed", "two runs", "late", "unset", "gap"])
@pytest.mark.parametrize("count", [50, 3000])
def test_other_disorder_is_not_taken_for_a_fast_clock(kind, count):
    assert not disorder.leads(unsorted(kind, count), 2000).any()
