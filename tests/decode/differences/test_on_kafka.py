"""Tables and counters through the engine, on a real broker."""

import json
import time

import pytest

from sketchd import SketchdError
from sketchd.api.registry import installed
from sketchd.checkpoint.merging import merge_snapshots
from sketchd.errors import StateError
from tests.jobs import eventually
from tests.offline import TOTALS

STREAM = '[streams.t]\ntopic = "$topic"\nkey = "@key"\nvalue = "n"\n'
SKETCHES = (
    '[sketches.s]\nplugin = "totals"\n[sketches.again]\nplugin = "totals"\nmethod = "two_pass"\n'
)
TABLE = STREAM + 'latest = "@key"\n' + SKETCHES
COMPACT = {"cleanup.policy": "compact"}


@pytest.fixture(autouse=True)
def totals(monkeypatch):
    monkeypatch.setitem(installed().plugins, "totals", TOTALS)


def send(job, *pairs):
    with job.producer() as producer:
        for key, n in pairs:
            producer.send(job.topic, n and json.dumps({"n": n}).encode(), key.encode())


def results(estimates):
    return [estimates.last(name)["result"] for name in ("s", "again")]


def test_a_compacted_table_is_followed_through_restarts_with_no_warning(job):
    job.configure(TABLE).create_topic(3, configs=COMPACT)
    send(job, ("a", 1), ("b", 2), ("c", 3), ("a", 4))
    assert results(job.run_to_end()) == [{"a": 4, "b": 2, "c": 3}] * 2
    send(job, ("b", None), ("c", 8))
    estimates = job.run_to_end()
    assert results(estimates) == [{"a": 4, "c": 8}] * 2
    assert estimates[-1]["warnings"] == []


def test_a_compacted_topic_without_latest_warns_lastingly(job):
    job.configure(STREAM + '[sketches.s]\nplugin = "totals"').create_topic(1, configs=COMPACT)
    send(job, ("a", 1))
    assert "is compacted" in job.run_to_end()[-1]["warnings"][0]
    assert "set the stream's `latest`" in job.snapshot().sketches["s"]["tally"]["notes"][0]


def test_a_stop_that_outlasts_the_tombstones_warns(job):
    job.configure(TABLE).create_topic(1, configs={**COMPACT, "delete.retention.ms": "1"})
    send(job, ("a", 1))
    assert job.run_to_end()[-1]["warnings"] == job.run_to_end()[-1]["warnings"] == []
    send(job, ("a", None))
    time.sleep(0.01)
    assert "deletions may have been missed" in job.run_to_end()[-1]["warnings"][0]


def test_in_scale_out_the_reducer_keeps_the_table(job, caplog):
    job.configure(TABLE + '[scale_out]\nevery = "100ms"').create_topic(2)
    for pairs in ([("a", 1), ("b", 2)], [("a", 4), ("c", 3), ("b", None)]):
        send(job, *pairs)
        job.run_to_end(role="worker")
    with caplog.at_level("INFO", "sketchd"), job.running(role="reducer") as estimates:
        last = eventually(lambda: estimates.last("s", result={"a": 4, "c": 3}))
        eventually(lambda: estimates.last("again", result={"a": 4, "c": 3}))
    assert last["warnings"] == [] and "catching up" not in caplog.text


def test_the_table_counts_against_the_memory_limit(job, caplog):
    counter = STREAM + 'counter = "id"\n[sketches.s]\nplugin = "totals"\n'
    job.configure(counter + '[limits]\nsketch_memory = "20kB"').create_topic(1)
    with job.producer() as producer:
        producer.send(job.topic, json.dumps({"id": list(range(1000)), "n": 1}).encode(), b"a")
    with pytest.raises(SketchdError, match="no result from s"):
        job.run_to_end()
    assert "over limits.sketch_memory" in caplog.text


def test_two_parts_of_one_table_cannot_be_added(job):
    job.configure(TABLE).create_topic(1)
    send(job, ("a", 1))
    job.run_to_end()
    early = job.snapshot()
    job.configure(TABLE.replace("latest =", 'start = "latest"\nlatest =')).run_to_end()
    send(job, ("a", 2))
    job.run_to_end()
    with pytest.raises(StateError, match="an id may be in both"):
        merge_snapshots([early, job.snapshot()])
