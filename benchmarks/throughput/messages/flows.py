"""Flow records as a collector writes them: 19 fields, of which a traffic matrix reads three."""

import json
from functools import cache

import numpy as np
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message_factory import GetMessages

from benchmarks.rig.pools import Pool, skewed
from benchmarks.rig.registry import avro_serializer, protobuf_serializer

COUNT = 50_000
STREAM = {"row": "src_addr", "col": "dst_addr", "value": "bytes"}
#: Each field's type in Avro, in the order of the message.
FIELDS = {
    "type": "string",
    "time_ms": "long",
    "sequence": "long",
    "sampling_rate": "int",
    "sampler": "string",
    "src_addr": "string",
    "dst_addr": "string",
    "src_port": "int",
    "dst_port": "int",
    "proto": "string",
    "tcp_flags": "int",
    "in_if": "int",
    "out_if": "int",
    "src_as": "int",
    "dst_as": "int",
    "rule": "string",
    "duration": "double",
    "packets": "long",
    "bytes": "long",
}
#: One record in ten has a rule that JSON must escape.
RULES = {"allow-outbound-web": 0.6, "allow-internal": 0.3, 'match "Zürich office"': 0.1}


def source(host):
    """One host in 50 goes by a name that JSON must escape, as does one destination in 100."""
    return f"CORP\\pc-{host}" if host % 50 == 0 else f"10.{host % 7}.{host // 250}.{host % 250}"


def destination(host):
    if host % 100 == 0:
        return f"büro-{host}.example"
    return (
        f"2001:db8:{host:x}::1"
        if host % 8 == 0
        else f"172.{host % 16 + 16}.{host >> 8}.{host & 255}"
    )


@cache
def flows():
    rng = np.random.default_rng(0)
    packets = np.ceil(rng.lognormal(2, 1.5, COUNT)).astype(int)
    columns = {
        "type": rng.choice(["IPFIX", "NETFLOW_V9"], COUNT),
        "time_ms": 1_767_603_600_000 + np.arange(COUNT) // 10,
        "sequence": 4_000_000 + np.arange(COUNT),
        "sampling_rate": rng.choice([1, 100, 1000], COUNT),
        "sampler": [f"192.0.2.{n}" for n in rng.integers(1, 20, COUNT)],
        "src_addr": [source(host) for host in skewed(rng, 5000, 0.01, COUNT)],
        "dst_addr": [destination(host) for host in skewed(rng, 20_000, 0.002, COUNT)],
        "src_port": rng.integers(1024, 65536, COUNT),
        "dst_port": rng.choice([22, 53, 80, 443, 443, 443, 5432, 8080], COUNT),
        "proto": rng.choice(["TCP", "UDP", "ICMP"], COUNT, p=[0.8, 0.18, 0.02]),
        "tcp_flags": rng.choice([0, 2, 16, 24, 27], COUNT),
        "in_if": rng.integers(1, 600, COUNT),
        "out_if": rng.integers(1, 600, COUNT),
        "src_as": rng.integers(64512, 64520, COUNT),
        "dst_as": rng.integers(64512, 65535, COUNT),
        "rule": rng.choice(list(RULES), COUNT, p=list(RULES.values())),
        "duration": rng.exponential(4, COUNT).round(3),
        "packets": packets,
        "bytes": packets * rng.integers(40, 1500, COUNT),
    }
    lists = (np.asarray(columns[name]).tolist() for name in FIELDS)
    records = [dict(zip(FIELDS, values, strict=True)) for values in zip(*lists, strict=True)]
    return Pool.of(records, lambda flow: [(flow["src_addr"], flow["dst_addr"], flow["bytes"])])


def encode(pool, format):
    if format == "avro":
        fields = [{"name": name, "type": type} for name, type in FIELDS.items()]
        return map(avro_serializer({"type": "record", "name": "Flow", "fields": fields}), pool)
    if format == "protobuf":
        return map(protobuf_serializer(flow_class()), pool)
    return (json.dumps(record, separators=(",", ":")).encode() for record in pool)


@cache
def flow_class():
    """The Protobuf message, whose fields are numbered from 1."""
    types = {"string": "STRING", "int": "UINT32", "long": "UINT64", "double": "DOUBLE"}
    file = FileDescriptorProto(name="flow.proto", package="net", syntax="proto3")
    message = file.message_type.add(name="Flow")
    for number, (name, type) in enumerate(FIELDS.items(), 1):
        kind = FieldDescriptorProto.Type.Value(f"TYPE_{types[type]}")
        message.field.add(name=name, number=number, type=kind, label="LABEL_OPTIONAL")
    return GetMessages([file])["net.Flow"]
