"""What fires and resolves when, for chosen runs of estimates."""

import logging
from contextlib import suppress

import numpy as np
import pytest

from sketchd.errors import StateError, Stopped
from sketchd.log import Partition, TopicInfo
from sketchd.monitor.rule import moment
from sketchd.output.fields import FieldError, number_at

NORM = '[sketches.n]\nplugin = "norm"\n'
WINDOWED = f'{NORM}window = {{ size = "1m" }}\n'
GROUPED = f'{WINDOWED}group_by = "site"\n'
HIGH = '[alerts.high]\nsketch = "n"\nabove = 10\n'


def story(events):
    return [(e["state"], moment(e) // 1000, *filter(None, [e["group"]])) for e in events]


@pytest.mark.parametrize(
    ("rule", "values", "expected"),
    [
        ("", [10, 11, 12, 10, 11], [("firing", 1), ("resolved", 3), ("firing", 4)]),
        ("below = 2", [2, 1, 11, 5], [("firing", 1), ("resolved", 3)]),
        ('hold = "2s"', [11, 11, 5, 11, 11, 11, 11, 5], [("firing", 5), ("resolved", 7)]),
        ('hold = "2s"', [11, 11, None, 11, 11, 11], [("firing", 5)]),
        ("", [None, 11, None, float("nan"), 11, 5], [("firing", 1), ("resolved", 5)]),
    ],
)
def test_thresholds_holds_and_nulls(bench, rule, values, expected):
    watch = bench(NORM + HIGH + rule)
    for at, value in enumerate(values):
        watch.publish({"value": value}, at)
    assert story(watch.events) == expected
    assert len({event["id"] for event in watch.events}) == len(expected)


def test_a_failed_estimate_resolves_nothing(bench):
    watch = bench(WINDOWED + HIGH)
    watch.publish({"value": 11}, 60, final=True)
    watch.publish(None, 120, final=True, error="broken")
    watch.publish(None, 10**9, error="broken")
    watch.publish({"value": 11}, 180, final=True)
    assert story(watch.events) == [("firing", 60)]


def test_open_windows_between_final_ones_change_nothing(bench):
    watch = bench(WINDOWED + HIGH + 'hold = "2m"')
    for at, value in zip(range(60, 400, 60), [5, 11, 11, 11, 11, 5], strict=True):
        watch.publish({"value": 16 - value}, at + 60, final=False)
        watch.publish({"value": value}, at, final=True)
    assert story(watch.events) == [("firing", 240), ("resolved", 360)]


def test_a_gap_in_a_backlog_breaks_a_hold(bench):
    watch = bench(WINDOWED + HIGH + 'hold = "1m"')
    for at in (60, 600, 660):
        watch.publish({"value": 11}, at, final=True)
    assert story(watch.events) == [("firing", 660)]


def test_groups_fire_apart_and_one_that_leaves_is_resolved(bench):
    watch = bench(GROUPED + HIGH)
    windows = [{"a": 11, "b": 5}, {"a": 11, "b": 11}, {"b": 11}, {"b": 11}]
    for minute, values in enumerate(windows, 1):
        for group, value in values.items():
            watch.publish({"value": value}, 60 * minute, final=True, group=group)
    assert story(watch.events) == [
        ("firing", 60, "a"),
        ("firing", 120, "b"),
        ("resolved", 240, "a"),
    ]
    assert watch.events[-1]["value"] is None


def test_a_window_is_taken_for_silent_only_if_it_stayed_empty(bench):
    watch = bench(WINDOWED + HIGH + "below = 1")
    for at in (60, 60):
        watch.publish({"value": 0}, at, final=False, updates=0)
    watch.status.sketches["n"].updates += 1  # In the window's last moment.
    watch.publish({"value": 0}, 120, final=False, updates=0)
    watch.publish({"value": 5}, 60, final=True)
    assert not watch.events
    watch.publish({"value": 0}, 180, final=False, updates=0)
    watch.publish({"value": 5}, 180, final=True)
    assert story(watch.events) == [("firing", 120), ("resolved", 180)]


def test_a_backlog_that_is_still_unread_is_no_silence(bench):
    watch, partition = bench(WINDOWED + HIGH + "below = 1"), Partition("s", 0)
    # The topic stays busy with messages that the sketch passes over.
    for at, read, end in [(60, 0, 10), (120, 0, 20), (180, 9, 30), (240, 25, 40)]:
        watch.status.sketches["n"].offsets = {partition: read}
        watch.status.note_ends([TopicInfo("", {partition: 0}, {partition: end})])
        watch.publish({"value": 0}, at, final=False, updates=0)
    assert not watch.events
    watch.publish({"value": 0}, 300, final=False, updates=0)
    assert story(watch.events) == [("firing", 240)]


@pytest.mark.parametrize("crash_at", range(1, 13))
def test_windows_that_come_again_after_a_crash_add_no_event(bench, crash_at):
    values = {"a": [11, 11, 5, 11, 11, 11], "b": [5, 11, 11, 11, 5, 11]}
    backlog = [(60 * (i + 1), group, values[group][i]) for i in range(6) for group in values]
    events = []
    for part in (backlog[:crash_at], backlog):
        watch = bench(GROUPED + HIGH + 'hold = "1m"', events.append)
        for at, group, value in part:
            watch.publish({"value": value}, at, final=True, group=group)
    assert story(events) == [
        ("firing", 120, "a"),
        ("resolved", 180, "a"),
        ("firing", 180, "b"),
        ("firing", 300, "a"),
        ("resolved", 300, "b"),
    ]


def test_an_event_that_was_not_confirmed_is_sent_again_unchanged(bench):
    attempts = []

    def stopped_while_sending(event):
        attempts.append(event)
        raise Stopped

    with suppress(Stopped):
        bench(NORM + HIGH, stopped_while_sending).publish({"value": 11})
    assert bench(NORM + HIGH).events == attempts != []
    assert bench(NORM + HIGH).events == []


@pytest.mark.parametrize(
    ("rule", "states"),
    [("", ["resolved"]), (HIGH + 'field = "low"', ["resolved"]), (HIGH.replace("10", "9"), [])],
)
def test_a_rule_that_is_removed_or_turned_elsewhere_is_resolved(bench, rule, states):
    bench(NORM + HIGH).publish({"value": 11})
    assert [event["state"] for event in bench(NORM + rule).events] == states


def test_a_wrong_field_is_reported_once_and_before_the_first_window_ends(bench, caplog):
    watch = bench(WINDOWED + HIGH + 'field = "vlaue"')
    for _ in range(3):
        watch.publish({"value": 11, "low": 9}, 60, final=False)
    said = "alerts.high.field: in n, the result has no 'vlaue'. Did you mean 'value'?"
    assert [r.message for r in caplog.records if r.levelno == logging.ERROR] == [said]
    assert watch.monitoring.alerts.problems() == [said]


@pytest.mark.parametrize(("plugin", "complaints"), [("sparse_recovery", 0), ("norm", 1)])
def test_a_first_window_has_no_change_to_complain_of(bench, plugin, complaints):
    watch = bench(WINDOWED.replace("norm", plugin) + HIGH + 'field = "change.items.0.value"')
    watch.publish({"items": []}, 60, final=True)
    assert len(watch.monitoring.alerts.problems()) == complaints


RESULT = {"by": {"a.b": 1, "none": None}, "list": np.arange(3.0), "yes": True, "name": "x"}


def test_fields_reach_inside():
    fields = ["by.a.b", "list.2", "yes", "list.3", "by.none.more"]
    assert [number_at(RESULT, field) for field in fields] == [1, 2, 1, None, None]


@pytest.mark.parametrize(
    ("field", "said"),
    [
        ("by.nome", "'by' has no 'nome'. Did you mean 'none'"),
        ("list", "as in 'list.0'"),
        ("by", "as in 'by.a.b'"),
        ("list.first", "a position comes next"),
        ("yes.no", "nothing inside"),
        ("name", "not a number"),
    ],
)
def test_a_field_that_is_no_number_says_why(field, said):
    with pytest.raises(FieldError, match=said):
        number_at(RESULT, field)


def test_a_ledger_that_cannot_be_written_holds_no_alert_back(bench, tmp_path):
    watch = bench(NORM + HIGH)
    (tmp_path / ".kafka-alerts.json.partial").mkdir()
    watch.publish({"value": 11})
    assert story(watch.events) == [("firing", 0)]
    assert "cannot save alerts" in watch.monitoring.alerts.problems()[0]


def test_a_damaged_ledger_is_named(bench, tmp_path):
    (tmp_path / "kafka-alerts.json").write_text('{"version": 1, "ru')
    with pytest.raises(StateError, match=r"alerts\.json.*Move it away"):
        bench(NORM + HIGH)
