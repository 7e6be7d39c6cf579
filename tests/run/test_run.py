import json
from contextlib import closing

import msgpack
import numpy as np
import pytest
from kafka import KafkaConsumer

import sketchd
from sketchd import SketchdError
from sketchd.kafka.log import KafkaLog
from tests.jobs import await_snapshots, command, eventually, json_lines, run_files

NORM = '[streams.a]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"\n'
FIELDS = """version sketch plugin method time offsets window updates rejected memory_bytes
    guarantee warnings result"""


def updates(count, start=0):
    return [
        {"row": i % 37, "col": f"c{i % 11}", "value": i % 7 - 2}
        for i in range(start, start + count)
    ]


def norm_of(messages):
    batch = sketchd.UpdateBatch.of(
        *([m[field] for m in messages] for field in ("row", "col", "value"))
    )
    return sketchd.solve("norm", batch).result


def test_a_plain_consumer_reads_the_contract(job):
    job.configure(NORM).create_topic(2)
    job.send(updates(100))
    job.run_to_end()
    record = job.records(job.output)[-1]
    estimate = json.loads(record.value)
    assert record.key == b"n"
    assert list(estimate) == FIELDS.split()
    assert estimate["offsets"] == {job.topic: {"0": 50, "1": 50}}
    assert (estimate["updates"], estimate["rejected"], estimate["window"]) == (100, 0, None)
    assert list(estimate["guarantee"]) == ["statement", "eps", "delta", "basis"]
    assert estimate["result"] == norm_of(updates(100))


def test_it_publishes_on_schedule_when_input_is_quiet_and_waits_for_its_topic(job):
    job.configure(NORM, output='every = "50ms"\nformat = "msgpack"')
    with job.running() as estimates:
        job.create_topic()
        eventually(lambda: len(estimates) > 2)
        job.send(updates(10))
        eventually(lambda: sum(e["updates"] == 10 for e in estimates) > 3)
    assert estimates[0]["updates"] == 0
    assert msgpack.unpackb(job.records(job.output)[-1].value)["result"] == norm_of(updates(10))


def committed(job):
    with job.admin() as admin:
        return [at.offset for at in admin.list_group_offsets(job.topic)[job.topic].values()]


def test_group_offsets_follow_the_snapshot_for_lag_tools(job):
    job.configure(NORM, kafka=f'group = "{job.topic}"').create_topic(2)
    job.send(updates(10))
    job.run_to_end()
    eventually(lambda: committed(job) == [5, 5])


def test_group_offsets_that_were_refused_are_sent_again(job):
    job.configure(NORM, kafka=f'group = "{job.topic}"').create_topic(2)
    job.send(updates(10))
    # The broker lets no outsider set the offsets of a group that has members.
    options = {"bootstrap_servers": job.address, "group_id": job.topic, "enable_auto_commit": False}
    with closing(KafkaConsumer(job.topic, **options)) as member:
        # A member that joins before it knows the topic is given no partitions.
        eventually(lambda: member.partitions_for_topic(job.topic))
        eventually(lambda: member.poll(100) or member.assignment())
        with job.running() as estimates:
            eventually(lambda: estimates.last(updates=10))
            await_snapshots(estimates.status, 3)  # By then the last one with news is behind it.
            assert committed(job) == []
            member.unsubscribe()
            eventually(lambda: committed(job) == [5, 5])


def test_streams_of_one_topic_share_a_fetch_and_each_has_its_own_start(job, monkeypatch):
    job.configure(
        """
        [streams.all]
        topic = "$topic"
        [streams.new]
        topic = "$topic"
        start = "latest"
        [streams.dated]
        topic = "$topic"
        start = 2001-01-01T00:00:02Z
        """
        + "".join(
            f'[sketches.{s}]\nplugin = "norm"\ninput = "{s}"\n' for s in ("all", "new", "dated")
        )
    ).create_topic(1, configs={"retention.ms": "-1"})
    with job.producer() as producer:
        for second, update in enumerate(updates(5)):
            producer.send(
                job.topic, json.dumps(update).encode(), timestamp_ms=(978307200 + second) * 1000
            )
    job.run_to_end()
    job.send(updates(10, 5))
    readers, reader = [], KafkaLog.reader
    monkeypatch.setattr(KafkaLog, "reader", lambda log: readers.append(1) or reader(log))
    estimates = job.run_to_end()
    assert len(readers) == 1
    for name, first in {"all": 0, "new": 5, "dated": 2}.items():
        assert estimates.last(name)["result"] == norm_of(updates(15)[first:])


def test_replay_runs_beside_ingestion_and_each_estimate_matches_its_offsets(job):
    job.configure(
        NORM.replace('"norm"', '"low_rank"\nmethod = "power"\nk = 2\nsize = 4')
    ).create_topic(1)
    with job.running() as estimates:
        for start in range(0, 2000, 200):
            job.send(updates(200, start))
            eventually(lambda start=start: estimates and estimates[-1]["updates"] >= start)
        eventually(lambda: estimates.last(updates=2000))
    distinct = {e["offsets"][job.topic]["0"]: e for e in estimates if e["updates"]}
    assert len(distinct) >= 5
    for offset, estimate in distinct.items():
        batch = sketchd.UpdateBatch.of(
            *([m[f] for m in updates(offset)] for f in ("row", "col", "value"))
        )
        expected = sketchd.solve("low_rank", batch, method="power", k=2, size=4).result
        np.testing.assert_allclose(
            estimate["result"]["singular_values"], expected["singular_values"]
        )


def test_sketches_that_are_due_together_share_each_replay(job, monkeypatch):
    replaying = '[sketches.{}]\nplugin = "low_rank"\nmethod = "two_pass"\nk = 2\n'
    job.configure(NORM + replaying.format("x") + replaying.format("y")).create_topic()
    job.send(updates(100))
    reads, read = [], KafkaLog.read
    monkeypatch.setattr(KafkaLog, "read", lambda *arguments: reads.append(1) or read(*arguments))
    estimates = job.run_to_end()
    assert len(reads) == 2
    assert estimates.last("x")["result"] == estimates.last("y")["result"]


def test_a_product_takes_its_two_matrices_from_different_topics(job):
    a, b = np.random.default_rng(0).integers(0, 5, (2, 200, 3))
    job.configure(
        '[streams.a]\ntopic = "$topic.a"\n[streams.b]\ntopic = "$topic.b"\nformat = "msgpack"\n'
        '[sketches.p]\nplugin = "product"\ninput = ["a", "b"]'
    )
    for name, matrix in {"a": a, "b": b}.items():
        with sketchd.Producer(job.path, name, partitions=2) as producer:
            producer.send(*np.indices(matrix.shape).reshape(2, -1), matrix.ravel())
    error = np.linalg.norm(job.run_to_end().last()["result"]["matrix"] - a.T @ b)
    assert error < 0.1 * np.linalg.norm(a) * np.linalg.norm(b) < np.linalg.norm(a.T @ b)


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_result_too_large_for_one_message_arrives_whole(job, format):
    body = NORM.replace('"norm"', '"low_rank"\nk = 3')
    job.configure(body, output=f'max_message_bytes = "20KB"\nformat = "{format}"').create_topic()
    job.send([{"row": list(range(12000)), "col": [i % 5 for i in range(12000)], "value": 1.5}])
    whole = job.run_to_end().last()
    assert job.estimates()[-1] == whole
    load = json.loads if format == "json" else msgpack.unpackb
    summary = load(job.records(job.output)[-1].value)
    assert summary["result"]["singular_values"] == whole["result"]["singular_values"]
    assert summary["parts"]["omitted"] == ["row_keys", "u"]
    if format == "json":
        assert json_lines(command("tail", job.path, "--until-end").stdout)[-1] == whole


def test_until_end_on_a_missing_topic_says_so(job):
    with pytest.raises(SketchdError, match="does not exist; create it"):
        job.configure(NORM).run_to_end()


def test_files_keep_state_only_when_asked_and_never_count_a_line_twice(tmp_path):
    config, data = tmp_path / "job.toml", tmp_path / "a.jsonl"

    def run(count, start=0):
        data.write_text("".join(json.dumps(update) + "\n" for update in updates(count, start)))
        return run_files(config, a=data).last()

    config.write_text(NORM.replace("$", ""))
    run(10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.jsonl", "job.toml"]
    config.write_text(NORM.replace("$", "") + "[state]")
    assert [run(count)["updates"] for count in (10, 10, 25)] == [10, 10, 25]
    assert run(25)["result"] == norm_of(updates(25))
    with pytest.raises(SketchdError, match="not the one read before"):
        run(30, start=1)
