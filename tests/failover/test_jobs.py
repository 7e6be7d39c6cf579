"""Whole jobs whose state is in a bucket."""

import json
import shutil
import urllib.error
import urllib.request
from contextlib import ExitStack, closing
from threading import Event

import pytest
from click.testing import CliRunner

from benchmarks.s3 import KEY_ID, SECRET
from sketchd import service
from sketchd.checkpoint.locations import read_location
from sketchd.checkpoint.store import SupersededError
from sketchd.cli import cli
from sketchd.config import load_config
from sketchd.errors import ConfigError, StateError
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.run import standby, warm_up
from tests.faults.truth import (
    CONFIG,
    NORM,
    STREAM,
    assert_saved,
    expire,
    published,
    saved_updates,
    send,
)
from tests.jobs import Job, eventually, json_lines, run_files

ALERT = '[alerts.large]\nsketch = "norm"\nabove = 1\n'
MONITOR = "[monitor]\nport = 0\n"


def in_bucket(job, s3, body=CONFIG, state="", **tables):
    job.snapshot = lambda: read_location(s3.url(), s3.options).snapshot
    return job.configure(body, state=f'every = "200ms"\n{s3.table()}{state}', **tables)


def get(estimates, path):
    try:
        with urllib.request.urlopen(estimates.status.monitor_url + path) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_folder_is_taken_up_and_an_empty_disk_goes_on_from_the_bucket(job, s3, bucket):
    job.configure(CONFIG + ALERT).create_topic(2)
    sent = send(job, 40, 0)
    job.run_to_end()
    expire(job, 20)  # From here on, the log cannot rebuild the state.
    in_bucket(job, s3, CONFIG + ALERT)
    sent += send(job, 10, 1)
    job.run_to_end()
    shutil.move(job.folder / "state", job.folder / "lost")
    sent += send(job, 10, 2)
    job.run_to_end()
    assert_saved(job, sent)
    assert len(job.records(f"{job.output}.alerts")) == 1
    assert not (job.folder / "state").exists()
    stored = b"".join(bucket.read(name) for name in bucket.names())
    assert SECRET.encode() not in stored and KEY_ID.encode() not in stored

    # Emptying the bucket rebuilds from the log, and does not bring the folder's state back.
    shutil.move(job.folder / "lost", job.folder / "state")
    for name in bucket.names():
        bucket.delete(name)
    assert job.run_to_end().last("norm")["updates"] == 40


def test_a_folder_never_replaces_what_the_bucket_holds(s3, tmp_path, caplog):
    path = run_on_file(tmp_path, s3, "paris", [1, 2])
    in_folder = path.with_name("earlier.toml")
    in_folder.write_text(f'[streams.a]\n{NORM}[state]\ndir = "state/paris"\n')
    (other := tmp_path / "other.csv").write_text("row,col,value\n1,1,1\n")
    run_files(in_folder, a=other)
    assert run_files(path, a=tmp_path / "paris.csv").last()["updates"] == 2
    assert "has state already, so that in" in caplog.text


def test_an_absent_store_is_waited_for_and_then_costs_what_a_full_disk_does(job, s3, caplog):
    in_bucket(job, s3, CONFIG + ALERT + MONITOR).create_topic(2)
    s3.fault = lambda method, name: "down"
    with job.running() as estimates:
        eventually(estimates.status.problems)
        assert (estimates.status.phase, get(estimates, "healthz")[0]) == ("starting", 200)
        s3.fault = lambda method, name: None
        eventually(lambda: estimates.status.phase == "running")
        s3.fault = lambda method, name: "denied"
        published(estimates, sent := send(job, 40, 0))
        eventually(lambda: job.records(f"{job.output}.alerts"))
        assert "cannot write a snapshot in s3://" in eventually(estimates.status.problems)[0]
        assert get(estimates, "readyz")[0] == 503
        shown = get(estimates, "page.json")[1] + caplog.text
        assert "403" in shown and SECRET not in shown and KEY_ID not in shown
        s3.fault = lambda method, name: None
        eventually(lambda: saved_updates(job, "norm") == 40 and not estimates.status.problems())
    assert_saved(job, sent)


def test_without_standby_the_later_engine_wins_and_the_earlier_exits(job, s3):
    in_bucket(job, s3).create_topic(1)
    sent = send(job, 10, 0)
    with pytest.raises(SupersededError), job.running() as first:
        eventually(lambda: saved_updates(job, "norm") == 10)
        job.run_to_end()
        eventually(lambda: first.status.phase == "stopping")
    assert_saved(job, sent)


@pytest.mark.parametrize("role", ["engine", "reducer"])
def test_a_standby_waits_its_turn_and_then_goes_on(job, s3, role, caplog):
    in_bucket(job, s3, CONFIG + ALERT + MONITOR, "standby = true").create_topic(2)
    sent = send(job, 40, 0)
    with ExitStack() as later, ExitStack() as earlier:
        if role == "reducer":
            later.enter_context(job.running(role="worker"))
        first = earlier.enter_context(job.running(role=role))
        published(first, sent)
        second = later.enter_context(job.running(role=role, accept_loss=True))
        eventually(lambda: second.status.phase == "standing by")
        assert get(second, "readyz") == (200, "standing by\n")
        assert get(second, "readyz?active")[0] == get(second, "estimates")[0] == 503
        assert "sketchd_active 0.0" in get(second, "metrics")[1]
        assert get(first, "readyz?active") == (200, "ok\n")
        published(first, sent := sent + send(job, 10, 1))
        assert not second and caplog.text.count("now the active engine") == 1
        assert "--accept-loss is dropped" in caplog.text

        address = second.status.monitor_url
        earlier.close()
        published(second, sent := sent + send(job, 10, 2))
        assert second.status.monitor_url == address
        assert json.loads(get(second, "estimates")[1])
    assert_saved(job, sent)
    assert len(job.records(f"{job.output}.alerts")) == 1


def test_a_lost_lease_ends_publishing_and_commits_at_once(job, s3, bucket, monkeypatch):
    in_bucket(job, s3, state="standby = true").create_topic(1)
    groups, join = [], standby.StandbyGroup
    monkeypatch.setattr(standby, "StandbyGroup", lambda *a: groups.append(join(*a)) or groups[0])
    with job.running() as estimates:
        published(estimates, sent := send(job, 10, 0))
        eventually(lambda: saved_updates(job, "norm") == 10)
        with monkeypatch.context() as patch:
            patch.setattr(groups[0], "_on_heartbeat", lambda sent_at: None)
            groups[0].lease.renew(0)
            eventually(lambda: estimates.status.phase == "standing by")
            before = len(estimates), sorted(bucket.names())
            sent += send(job, 10, 1)
            assert (len(estimates), sorted(bucket.names())) == before
        published(estimates, sent)
    assert_saved(job, sent)


def test_warming_up_runs_every_sketch_to_an_estimate(job, monkeypatch):
    two_pass = '[sketches.low]\nplugin = "low_rank"\nmethod = "two_pass"\nk = 1\n'
    job.configure(STREAM + NORM + two_pass).create_topic(1)
    send(job, 300, 0)
    job.run_to_end()
    config, outcomes, solve = load_config(job.path), {}, warm_up.solve
    monkeypatch.setattr(warm_up, "solve", lambda *arguments: outcomes.update(solve(*arguments)))
    with closing(KafkaLog(Connection(config.kafka), config.limits)) as kafka:
        warm_up.warm_up(config, kafka, job.snapshot(), Event())
    answered = {f.spec.name: f.pane.updates for f, answer in outcomes.items() if answer.result}
    assert answered == {"norm": 500, "low": 200}


def test_a_session_timeout_that_the_broker_refuses_is_named(job, s3):
    body = CONFIG + '[scale_out]\nsession_timeout = "1h"\n'
    in_bucket(job, s3, body, "standby = true").create_topic(1)
    with pytest.raises(ConfigError, match=r"scale_out\.session_timeout: the broker refuses"):
        job.run_to_end()


def run_on_file(folder, s3, site, values):
    path, data = folder / f"{site}.toml", folder / f"{site}.csv"
    path.write_text(f"[streams.a]\n{NORM}[state]\n{s3.table(site)}")
    data.write_text("row,col,value\n" + "".join(f"{site},{v},{v}\n" for v in values))
    run_files(path, a=data)
    return path


def test_show_and_merge_take_urls(s3, tmp_path, monkeypatch):
    def sketchd(*arguments):
        return CliRunner().invoke(cli, ["snapshot", *map(str, arguments)], catch_exceptions=False)

    def updates_at(*arguments):
        return json_lines(sketchd("show", "--json", *arguments).stdout)[1]["updates"]

    run_on_file(tmp_path, s3, "paris", [1, 2])
    config = run_on_file(tmp_path, s3, "tokyo", [3, 4, 5])
    assert updates_at(s3.url("paris"), "--config", config) == 2
    for key, value in s3.options.items():
        monkeypatch.setenv(f"AWS_{key.upper()}", value)
    merge = ["merge", s3.url("paris"), s3.url("tokyo/"), "-o", total := s3.url("total.snapshot")]
    sketchd(*merge)
    assert updates_at(total) == 5
    with pytest.raises(StateError, match="the file exists"):
        sketchd(*merge)
    with pytest.raises(StateError, match="no such file"):
        sketchd("show", s3.url("lima"))


def test_a_run_that_ends_gives_up_on_an_absent_store(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "_PATIENCE", 0)
    s3.fault = lambda method, name: "down" if method == "GET" else None
    with pytest.raises(StateError, match=r"cannot use the state in s3://.*503"):
        run_on_file(tmp_path, s3, "paris", [1])


@pytest.mark.parametrize(
    ("state", "complaint"),
    [
        ("standby = true", "`standby` needs a `url`"),
        ('store = { region = "x" }', "`store` needs a `url`"),
        ('url = "/var/state"', "should look like s3://"),
        ('url = "s3://id:hunter2@bucket/job"', "keys go in `store`"),
        ('url = "az://container/job?sig=hunter2"', "keys go in `store`"),
        ('url = "s3://b/job"\nstore = { token = ["hunter2"] }', "should be text"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, state, complaint):
    job = Job("127.0.0.1:1", tmp_path).configure(CONFIG, state=state)
    with pytest.raises(ConfigError, match=complaint) as raised:
        load_config(job.path)
    assert "hunter2" not in str(raised.value)
