"""The compiled Avro parser against fastavro, on random schemas."""

import io
import json
import math
import tempfile
import uuid
from itertools import count
from pathlib import Path
from random import Random

import fastavro

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import compare_records
from benchmarks.rig.registry import register, registry_url

MESSAGES = 120
_CONNECT = [f"io.debezium.time.{name}" for name in ("Date", "Timestamp", "NanoTimestamp", "Year")]
_CONNECT += ["org.apache.kafka.connect.data.Timestamp", "other"]
_TIMES = [
    f"{zone}timestamp-{unit}" for zone in ("", "local-") for unit in ("millis", "micros", "nanos")
]
_PLAIN = ["null", "boolean", "int", "long", "long", "float", "double", "string", "string", "bytes"]


def check(seed):
    random = Random(seed)
    author = _Author(random)
    root = author.record(2)
    paths = list(_paths(root))
    wanted = list(dict.fromkeys(random.choices([*paths, "absent", paths[0] + ".x"], k=3)))
    stream = f'format = "avro"\nkey = {json.dumps(wanted[1:] or "@key")}\nvalue = 1\n'
    stream += f'{random.choice(["time", "retract"])} = "{wanted[0]}"\n'

    has_file, has_registry = [(1, 0), (0, 1), (1, 1)][seed % 3]
    writers = [root]
    if has_registry:  # A later version of the schema, with one field more.
        added = {"name": "added", "type": author.type(1)}
        writers.append(root | {"fields": [added, *root["fields"]]})
    prefixes = [random.choice(_prefixes(writer)) if has_registry else b"" for writer in writers]
    plain = [fastavro.parse_schema(_without_logical_types(writer)) for writer in writers]
    values = []
    for which in random.choices(range(len(writers)), k=MESSAGES):
        out = io.BytesIO()
        fastavro.schemaless_writer(out, plain[which], author.value(writers[which]))
        datum = out.getvalue() + bytes(random.random() < 0.02)
        values.append(
            prefixes[which] + (mutated(random, datum) if random.random() < 0.3 else datum)
        )
    values[random.randrange(MESSAGES)] = None
    id_header = [("__value_schema_id", prefixes[-1])]
    headers = random.choices([[], [("trace", b"1")], id_header], [20, 4, 1], k=MESSAGES)

    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "schema.avsc")).write_text(json.dumps(root))
        stream += f"schema_file = {json.dumps(str(file))}" * has_file
        tables = f'[schema_registry]\nurl = "{registry_url()}"' * has_registry
        return compare_records(random, stream, tables, values, headers=headers)


def _prefixes(schema):
    number = register({"schema": json.dumps(schema)})["id"]
    return [b"\0" + number.to_bytes(4), b"\0" + number.to_bytes(8)]


def _paths(schema, prefix=""):
    for branch in schema if isinstance(schema, list) else [schema]:
        for field in branch.get("fields", ()) if isinstance(branch, dict) else ():
            inner = list(_paths(field["type"], f"{prefix}{field['name']}."))
            yield from inner * 3 + [prefix + field["name"]] * (1 if inner else 3)


def _without_logical_types(schema):
    """So that the writer takes any count and any bytes."""
    if isinstance(schema, dict):
        return {k: _without_logical_types(v) for k, v in schema.items() if k != "logicalType"}
    return list(map(_without_logical_types, schema)) if isinstance(schema, list) else schema


class _Author:
    def __init__(self, random):
        self._random, self._names = random, (f"n{number}" for number in count())

    def record(self, depth):
        size = self._random.randint(2, 7)
        fields = [{"name": f"f{i}", "type": self.type(depth)} for i in range(size)]
        fields[-1]["type"] = "int"  # Or it might take no bytes, which an array's items must.
        return {"type": "record", "name": next(self._names), "fields": fields}

    def type(self, depth, *, in_union=False):
        random, name = self._random, next(self._names)
        decimal = {"logicalType": "decimal", "precision": 19, "scale": random.choice([0, 2, 9, 18])}
        match random.randrange(14 if depth else 10):
            case 0:
                return {"type": "enum", "name": name, "symbols": ["A", "BB", "true"]}
            case 1:
                return {"type": "long", "logicalType": random.choice([*_TIMES, "time-micros"])}
            case 2:
                return {"type": "long", "connect.name": random.choice(_CONNECT)}
            case 3:
                return (
                    random.choice([{"type": "bytes"}, {"type": "fixed", "name": name, "size": 9}])
                    | decimal
                )
            case 4:
                kind, logical = random.choice([("int", "date"), ("string", "uuid")])
                return {"type": kind, "logicalType": logical}
            case 10:
                return self.record(depth - 1)
            case 11:
                kind, key = random.choice([("array", "items"), ("map", "values")])
                inner = self.type(depth - 1)
                return {"type": kind, key: "int" if inner == "null" else inner}
            case 12 | 13 if not in_union:
                inner = self.type(depth, in_union=True)
                return random.sample(["null", "double" if inner == "null" else inner], 2)
        return random.choice(_PLAIN)

    def value(self, schema):
        random = self._random
        if isinstance(schema, list):
            return self.value(random.choice(schema))
        schema = {"type": schema} if isinstance(schema, str) else schema
        sign, few = random.choice([1, 1, 1, -1]), range(random.choice([0, 1, 3]))
        number = sign * random.getrandbits(random.choice([0, 5, 14, 21, 31, 41, 51, 55, 61, 63]))
        number -= number % random.choice([1, 1, 100, 1000]) * (number > 0)
        match schema["type"]:
            case "record":
                return {field["name"]: self.value(field["type"]) for field in schema["fields"]}
            case "array":
                return [self.value(schema["items"]) for _ in few]
            case "map":
                return {f"k{i}": self.value(schema["values"]) for i in few}
            case "enum":
                return random.choice(schema["symbols"])
            case "fixed" | "bytes":
                return number.to_bytes(
                    schema.get("size", number.bit_length() // 8 + 1), signed=True
                )
            case "string":
                name = str(uuid.UUID(int=random.getrandbits(128)))
                return random.choice([name, name, name.upper(), "", "7", "é" * 40, '{"x": 1}'])
            case "float" | "double":
                return random.choice([random.gauss(0, 9), 7.0, -0.0, math.inf, math.nan])
        plain = {"null": None, "boolean": sign > 0, "int": sign * (abs(number) % 2**31)}
        return plain.get(schema["type"], number)
