"""`sketchd.Producer` and `sketchd produce`: what they send is what the engine reads."""

import json
from contextlib import contextmanager
from threading import Event

import numpy as np
import pytest
from click.testing import CliRunner

import sketchd
from sketchd.cli import streaming
from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.log import Messages, Partition
from tests.jobs import command

FORMATS = pytest.mark.parametrize("format", ["json", "msgpack"])


def configure(job, stream="", sketch="", **tables):
    body = f'[streams.s]\ntopic = "$topic"\n{stream}\n[sketches.n]\nplugin = "norm"\nsize = 64\n'
    return job.configure(body + sketch, **tables).path


def received(job):
    """The topic's records, their sorted (row, col, value) updates, and all that they decode to."""
    config, records = load_config(job.path), job.records(job.topic)
    rows = [(at, record.timestamp, record.value, record.key) for at, record in enumerate(records)]
    decoder = Decoder(config, config.sketches["n"].views[0], Event())
    decoded = decoder.decode(Messages.of(Partition(job.topic, 0), 0, len(rows), rows))
    batch = decoded.batch
    updates = zip(batch.rows.names(), batch.cols.names(), batch.values.tolist(), strict=True)
    return records, sorted(updates), decoded


@contextmanager
def refused(words):
    with pytest.raises(sketchd.InputError, match=words):
        yield


@FORMATS
def test_a_large_array_is_split_to_fit_and_spread_over_partitions(job, format):
    stream = f'format = "{format}"\nrow = "a.user"\ncol = "item"\nwhere = {{ kind = "sale" }}'
    path = configure(job, stream, output='max_message_bytes = "100kB"')
    values = np.random.default_rng(0).normal(size=40_000)
    with sketchd.Producer(path, partitions=3) as producer:
        producer.send(np.arange(40_000), [f"i{n % 7}" for n in range(40_000)], values)
        producer.send([], [], [])
    records, updates, _ = received(job)
    assert updates == sorted((str(n), f"i{n % 7}", value) for n, value in enumerate(values))
    assert {record.partition for record in records} == {0, 1, 2}
    assert 50_000 < max(len(record.value) for record in records) <= 100_000


@FORMATS
def test_blocks_of_any_fields(job, format):
    stream = f'format = "{format}"\nrow = "id"\ncolumns = ["x", "y"]\ntime = "at"\nretract = "undo"'
    path = configure(job, stream, 'half_life = "1h"\ngroup_by = "site"')
    block = {
        "id": np.array([2**64 - 1, 2**40], ">u8"),
        "x": np.array([0.5, 2], np.float16),
        "y": np.int64(3),
        "at": np.array(["2027-01-15T08:00:00", "2027-01-15T08:00:00.25"], "datetime64[ns]"),
        "site": np.array(["a", "b"]),
        "undo": np.array([False, True]),
    }
    with sketchd.Producer(path, partitions=1) as producer:
        producer.send_block(block)
        with refused("lacks the field 'site'"):
            producer.send_block({name: v for name, v in block.items() if name != "site"})
        with refused("use send_block"):
            producer.send([1], [2], [3])
    _, updates, decoded = received(job)
    top, other = str(2**64 - 1), str(2**40)
    assert updates == [(other, "x", -2), (other, "y", -3), (top, "x", 0.5), (top, "y", 3)]
    assert decoded.times.tolist() == [1_800_000_000_000, 1_800_000_000_250]
    assert decoded.groups.names() == ["a", "b"]


def test_what_the_engine_would_refuse_is_not_sent(job):
    path = configure(job, 'whole = "rows"', output='max_message_bytes = "20kB"')
    good = {"row": 1, "col": [1, 2], "value": [3, 4]}
    with sketchd.Producer(path, partitions=1) as producer:
        for change, words in [
            ({"value": np.array([1, np.nan])}, "'value' must hold finite numbers"),
            ({"value": [1, None]}, "'value' must hold finite numbers"),
            ({"col": np.array([1.0, 2.5])}, "a string or an integer"),
            ({"row": "k" * 5000}, "the limit is 4096"),
            ({"col": [1, 2, 3]}, "one length"),
            ({"value": np.ones((2, 2))}, "must be flat"),
            ({"col": np.arange(9000), "value": 1}, "send fewer rows"),  # A row is never split.
        ]:
            with refused(words):
                producer.send_block({**good, **change})
        with refused("give `cols`"):
            producer.send([1], None, [1])
        producer.send_block(good)
    assert received(job)[1] == [("1", "1", 3), ("1", "2", 4)]


@FORMATS
def test_blocks_may_hold_what_the_engine_accepts(job, format):
    stream = 'where = { kind = ["a", "b"], shop = [7] }\ndefaults = { col = "none", value = 5 }'
    with sketchd.Producer(
        configure(job, f'format = "{format}"\n{stream}'), partitions=1
    ) as producer:
        flags = np.array([True, False])
        producer.send_block(
            {"row": np.array([1.0, 2.0]), "col": flags, "value": flags, "kind": "a"}
        )
        producer.send_block({"row": [3.0, True], "value": [None, "TRUE"], "kind": "b"})
        with refused("lacks the field 'kind'"):
            producer.send_block({"row": 1})
        producer.send_message(producer.encode({"row": 4, "value": np.nan, "kind": "a", "shop": 7}))
    _, updates, decoded = received(job)
    assert updates == [("1", "true", 1), ("2", "false", 0), ("3", "none", 5), ("true", "none", 1)]
    assert len(decoded.rejections) == 1


def test_a_stream_that_reads_the_message_key(job):
    with sketchd.Producer(configure(job, 'key = "@key"'), partitions=2) as producer:
        with refused("use send_message"):
            producer.send(["a"], None, [1])
        producer.send_message(producer.encode({"value": 2}), b"a")
    assert received(job)[1] == [("a", "0", 2)]


def test_a_message_that_the_broker_refuses_is_an_error(job):
    job.create_topic(1, configs={"max.message.bytes": "1000"})
    with (
        pytest.raises(sketchd.SketchdError, match="too large"),
        sketchd.Producer(configure(job)) as producer,
    ):
        producer.send(range(1000), range(1000), np.ones(1000))


def test_streams_that_it_cannot_write(job):
    with pytest.raises(sketchd.ConfigError, match="no stream 'x'"):
        sketchd.Producer(configure(job), "x")
    with pytest.raises(sketchd.ConfigError, match="only plain JSON and msgpack"):
        sketchd.Producer(configure(job, 'format = "csv"'))


def produce(job, content, *flags, name="data"):
    (path := job.folder / name).write_text(content)
    return CliRunner().invoke(streaming.produce, [str(job.path), f"s={path}", *flags])


@FORMATS
def test_produce_bundles_good_rows_and_sends_bad_ones_alone(job, format):
    configure(job, f'format = "{format}"')
    lines = [f"{n},0{n},{n}.5" for n in range(25)]
    content = "\n".join(["row,col,value", *lines[:9], "1,2,lots", "1,2", *lines[9:]])
    done = produce(job, content, "--partitions", "2", "--per-message", "10")
    assert done.exit_code == 0 and "sent 27 records" in done.output
    records, updates, decoded = received(job)
    assert updates == sorted((str(n), f"0{n}", n + 0.5) for n in range(25))
    assert len(records) == 5 and len(decoded.rejections) == 2
    assert {record.partition for record in records} == {0, 1}


@FORMATS
def test_produce_keeps_the_meaning_of_each_json_line(job, format):
    configure(job, f'format = "{format}"')
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}}
    schema = {"type": "struct", "fields": [{"field": "value", **decimal}]}
    lines = [
        {"row": 10**30, "col": 1, "value": 1},
        [{"row": 2, "col": 1, "value": 2}, {"row": 3, "col": [1, 2], "value": 3}],
        {"schema": schema, "payload": {"row": 4, "col": 1, "value": "GQ=="}},
    ]
    assert produce(job, "\n".join([*map(json.dumps, lines), "{broken"])).exit_code == 0
    _, updates, decoded = received(job)
    expected = [(str(10**30), "1", 1), ("2", "1", 2), ("3", "1", 3), ("3", "2", 3), ("4", "1", 2.5)]
    assert updates == expected and [r.value.strip() for r in decoded.rejections] == [b"{broken"]


def test_produce_leaves_a_wrapper_that_the_stream_names(job):
    configure(job, 'key = "payload.k"\nvalue = 1')
    assert produce(job, '{"schema": null, "payload": {"k": "a"}}\n' * 2).exit_code == 0
    assert received(job)[1] == [("a", "0", 1)] * 2


def test_produce_sends_each_whole_row_in_a_message_of_its_own(job):
    configure(job, 'whole = "rows"')
    assert produce(job, "row,col,value\n1,1,1\n1,2,1\n2,1,1\n").exit_code == 0
    records, _, decoded = received(job)
    assert len(records) == 2 and decoded.batch.marks.tolist() == [1, 0, 1]


def test_produce_sends_nothing_of_a_file_that_is_bad_as_a_whole(job):
    path = job.folder / "short.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n9 9 9001\n" + "1 1 1\n" * 9000)
    done = command("produce", configure(job), f"s={path}", check=False)
    assert done.returncode == 1 and "short.mtx" in done.stderr and "Traceback" not in done.stderr
    assert job.records(job.topic) == []
