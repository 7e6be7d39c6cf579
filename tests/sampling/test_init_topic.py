import json
import socket
import struct

import msgpack
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.message_factory import GetMessageClass

from sketchd.config import load_config
from sketchd.decode.formats.protobuf import descriptors
from sketchd.errors import SketchdError
from sketchd.sampling import samples
from tests.decode.formats.schemas import avro, record, serving
from tests.sampling.conftest import Written, totals

SALES = [("ann", 3), ("bob", 9), ("ann", 200)]
TOTALS = {"ann": 203, "bob": 9}
SALE = record("Sale", user="string", amount="int")
PROTO = 'syntax = "proto3"; message Sale { string user = 1; int32 amount = 2; }'


def as_json(content):
    return json.dumps(content).encode()


def send(job, pairs, partitions=2, **settings):
    """Sends (key, value) pairs to a new topic."""
    job.create_topic(partitions, **settings)
    with job.producer() as producer:
        for key, value in pairs:
            producer.send(job.topic, value, key)


def init(job, *arguments):
    return Written(job.folder, "--topic", job.topic, *(arguments or ("--kafka", job.address)))


def run(job):
    """Runs the config as it was printed, but for an output topic that no other test shares."""
    with job.path.open("a") as config:
        config.write(f'[output]\ntopic = "{job.output}"\n')
    return totals(job.run_to_end())


def connection(job, more=""):
    path = job.folder / "cluster.toml"
    path.write_text(f'[kafka]\nbootstrap_servers = "{job.address}"\n{more}')
    return "--config", path


@pytest.mark.parametrize(
    ("format", "encode"),
    [
        (None, lambda k, v: as_json({"schema": {}, "payload": {"user": k, "amount": v}})),
        ("msgpack", lambda k, v: msgpack.packb({"user": k, "amount": v})),
        ("csv", lambda k, v: f"{k};{v},0".encode()),
        ("string", lambda k, v: b"%d" % v),
        ("int", lambda k, v: struct.pack(">i", v)),
        ("long", lambda k, v: struct.pack(">q", v)),
        ("float", lambda k, v: struct.pack(">f", v)),
        ("double", lambda k, v: struct.pack(">d", v)),
    ],
)
def test_the_format_is_found_and_the_config_runs(job, format, encode):
    send(job, [(k.encode(), encode(k, v)) for k, v in SALES])
    assert init(job).stream.get("format") == format
    assert run(job) == TOTALS


def test_keys_that_java_wrote_are_found(job):
    send(job, [(struct.pack(">q", k), as_json({"v": 2})) for k in (65, 200, 65)])
    assert init(job).stream["key_format"] == "long"
    assert run(job) == {"65": 4, "200": 2}


@pytest.mark.parametrize("format", ["avro", "protobuf"])
def test_a_registry_is_used_and_copied_without_its_secret(job, monkeypatch, format):
    monkeypatch.setenv("SKETCHD_TEST_SECRET", "hunter2")
    with serving() as registry:
        client = SchemaRegistryClient({"url": registry.url})
        conf = {"subject.name.strategy.type": "TOPIC"}
        if format == "avro":
            make, serialize = dict, AvroSerializer(client, json.dumps(SALE), conf=conf)
        else:
            (job.folder / "sale.proto").write_text(PROTO)
            (file,) = descriptors.from_file(job.folder / "sale.proto")
            make = GetMessageClass(file.message_types_by_name["Sale"])
            serialize = ProtobufSerializer(make, client, conf)
        context = SerializationContext(job.topic, MessageField.VALUE)
        send(job, [(None, serialize(make(user=k, amount=v), context)) for k, v in SALES])
        with pytest.raises(SketchdError, match=r"pass --config FILE.*\[schema_registry\]"):
            init(job)
        table = f'[schema_registry]\nurl = "{registry.url}"\npassword = "${{SKETCHD_TEST_SECRET}}"'
        written = init(job, *connection(job, table))
        assert written.stream["format"] == format
        assert written.content["schema_registry"]["password"] == "${SKETCHD_TEST_SECRET}"
        assert "hunter2" not in written.text
        assert run(job) == TOTALS


def test_a_schema_file_is_taken_from_the_given_config(job):
    send(job, [(None, avro(SALE, {"user": k, "amount": v})) for k, v in SALES])
    with pytest.raises(SketchdError, match="`format` and `schema_file`"):
        init(job)
    (job.folder / "sale.avsc").write_text(json.dumps(SALE))
    init(job, *connection(job, f'[streams.{job.topic}]\nformat="avro"\nschema_file="sale.avsc"'))
    assert run(job) == TOTALS


def test_both_ends_of_each_partition_are_sampled_and_nothing_is_written(job, monkeypatch):
    monkeypatch.setattr(samples, "SAMPLE_SIZE", 12)
    job.create_topic(3)
    job.send([{"k": "a", "v": 1}] * 301)
    job.configure('[streams.s]\ntopic = "$topic"\n[sketches.n]\nplugin = "norm"')
    with samples.open_kafka(load_config(job.path)) as kafka:
        pieces = samples.sample_topics(kafka, [job.topic])
    found = sorted((p.partition.number, int(at)) for p in pieces for at in p.table[:, 0])
    ends = [(0, 1, 99, 100), (0, 1, 98, 99), (0, 1, 98, 99)]
    assert found == [(number, at) for number, offsets in enumerate(ends) for at in offsets]
    init(job)
    with job.admin() as admin:
        assert [name for name in admin.list_topics() if job.topic in name] == [job.topic]


def test_a_missing_or_empty_topic_is_an_error(job):
    with pytest.raises(SketchdError, match="does not exist"):
        init(job)
    job.create_topic()
    with pytest.raises(SketchdError, match="is empty"):
        init(job)
    job.send([None])
    with pytest.raises(SketchdError, match="tombstones"):
        init(job)


def test_no_broker_and_no_registry_are_errors(job):
    send(job, [(None, b"\0\0\0\0\1" + avro(SALE, {"user": "ann", "amount": 1}))])
    with socket.socket() as unused:  # Bound, and not listening.
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(SketchdError, match=f"cannot reach Kafka at {address}"):
            init(job, "--kafka", address)
        with pytest.raises(SketchdError, match="cannot reach the schema registry"):
            init(job, *connection(job, f'[schema_registry]\nurl = "http://{address}"'))
