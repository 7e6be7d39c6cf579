"""Alerts from a running engine."""

import json
import logging
import signal
import subprocess
import sys

import pytest

from tests.jobs import eventually, run_files

NORM = """
[streams.s]
topic = "$topic"
key = "key"
time = "ts"
[alerts.odd]
sketch = "n"
above = 10
{rule}
[sketches.n]
plugin = "norm"
{sketch}
"""
START = 1767603600
MINUTES = NORM.format(rule='hold = "1m"', sketch='window = { size = "1m" }')
#: One key, so each minute's norm is exactly its value.
BACKLOG = [
    {"key": "a", "value": value, "ts": START + 60 * minute + 30}
    for minute, value in enumerate([1, 20, 1, 20, 30, 20, 1, 20, 40, 1, 1])
]
EXPECTED = [("firing", 30), ("resolved", 1), ("firing", 40), ("resolved", 1)]

# `sketchd run`, killed as it sends its third event.
CRASHING = """
import os, signal, sys
from sketchd.cli import main
from sketchd.kafka.sink import KafkaSink

moment, send, sent = sys.argv.pop(), KafkaSink.alert, []

def alert(self, event):
    sent.append(event)
    if len(sent) < 3 or moment == "after":
        send(self, event)
    if len(sent) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

KafkaSink.alert = alert
main()
"""


def events(job):
    return [json.loads(record.value) for record in job.records(f"{job.output}.alerts")]


@pytest.mark.parametrize(("moment", "repeats"), [("before", 0), ("after", 1)])
def test_sigkill_around_sending_loses_no_event_and_a_repeat_is_the_same(job, moment, repeats):
    job.configure(MINUTES).create_topic(1)
    job.send(BACKLOG)
    crash = subprocess.run([sys.executable, "-c", CRASHING, "run", job.path, moment])
    assert crash.returncode == -signal.SIGKILL
    assert len(events(job)) == 2 + repeats

    job.run_to_end()
    found = events(job)
    distinct = {event["id"]: event for event in found}
    assert [(event["state"], event["value"]) for event in distinct.values()] == EXPECTED
    assert len(found) == len(EXPECTED) + repeats
    assert all(event == distinct[event["id"]] for event in found)


def test_a_group_fires_once_across_a_restart_and_a_deletion_resolves_it(job):
    job.configure(NORM.format(rule='hold = "300ms"', sketch='group_by = "site"')).create_topic()
    update = {"key": "a", "ts": START}
    job.send([update | {"site": "fra", "value": 50}, update | {"site": "iad", "value": 5}])
    with job.running() as estimates:
        eventually(lambda: estimates and events(job))
    with job.running() as estimates:
        eventually(lambda: len(estimates) > 8)
        job.send([update | {"site": "fra", "value": -48}])
        eventually(lambda: len(events(job)) > 1)
    found = events(job)
    assert [(e["alert"], e["state"], e["group"], e["value"]) for e in found] == [
        ("odd", "firing", "fra", 50),
        ("odd", "resolved", "fra", 2),
    ]
    assert found[0]["since"] == found[1]["since"] != found[0]["time"]


def test_a_stream_that_falls_silent_fires_a_below_rule(job):
    window = 'window = { size = "1s", grace = "0s", idle = "500ms" }'
    job.configure(NORM.format(rule="below = 1", sketch=window)).create_topic(1)
    job.send([{"key": "a", "value": 2, "ts": START + i / 10} for i in range(3)])
    with job.running() as estimates:
        (event,) = eventually(lambda: estimates and events(job))
    assert (event["state"], event["value"]) == ("firing", 0)
    assert event["window"]["end"].startswith("2026-01-05")  # The stream's time, not the wall's.


def test_on_files_events_are_logged_and_nothing_is_kept(tmp_path, caplog):
    caplog.set_level(logging.INFO, "sketchd.monitor")
    (tmp_path / "job.toml").write_text(MINUTES.replace("$topic", "s"))
    (tmp_path / "s.jsonl").write_text("\n".join(map(json.dumps, BACKLOG)))
    run_files(tmp_path / "job.toml", s=tmp_path / "s.jsonl")
    said = [message for message in caplog.messages if message.startswith("alert")]
    assert len(said) == len(EXPECTED)
    assert said[0] == (
        "alert odd firing: n value is 30, above 10, in the window to 2026-01-05T09:05:00Z"
    )
    assert {path.name for path in tmp_path.iterdir()} == {"job.toml", "s.jsonl"}
