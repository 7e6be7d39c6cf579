"""The compiled Protobuf parser against the protobuf library, on random message types."""

import json
import math
import tempfile
from itertools import count
from pathlib import Path
from random import Random

from google.protobuf import timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import compare_records
from sketchd.decode.formats.protobuf.wire import is_repeated

MESSAGES = 120
_IMPORTS = [
    FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    for module in (timestamp_pb2, wrappers_pb2)
]
_WELL_KNOWN = ["Timestamp", "Timestamp", "Int64Value", "StringValue", "FloatValue"]
_SCALARS = sorted({*Field.Type.values()} - {Field.TYPE_GROUP, Field.TYPE_MESSAGE})


def check(seed):
    random = Random(seed)
    files = [*_IMPORTS, _file(random)]
    pool = DescriptorPool()
    for file in files:
        pool.Add(file)
    descriptor = pool.FindMessageTypeByName("M0")
    wanted = list(dict.fromkeys(random.choices(list(_paths(descriptor, 2)), k=3)))
    stream = f'format = "protobuf"\nmessage = "M0"\nkey = {json.dumps(wanted)}\nvalue = 1\n'
    stream += random.choice(["", "delimited = false\n"])

    def written():
        _fill(random, message := GetMessageClass(descriptor)(), 3)
        return message.SerializeToString()

    prefix, values = random.choice([b"", b"\0\0\0\0\7\0"]), []
    for _ in range(MESSAGES):
        # Two messages in a row merge into one, and field 999 is unknown.
        data = written() + random.choices([b"", written(), b"\xb8\x3e\1", b"\0"], [20, 2, 2, 1])[0]
        if len(data) < 128 and random.random() < 0.05:
            data = bytes([len(data)]) + data
        values.append(prefix + (mutated(random, data) if random.random() < 0.3 else data))
    values[random.randrange(MESSAGES)] = None

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "schema.desc")
        path.write_bytes(FileDescriptorSet(file=files).SerializeToString())
        return compare_records(random, f"{stream}schema_file = {json.dumps(str(path))}", "", values)


def _file(random):
    syntax = random.choice(["proto2", "proto3"])
    imports = [file.name for file in _IMPORTS]
    file = FileDescriptorProto(name="fuzz.proto", syntax=syntax, dependency=imports)
    colours = file.enum_type.add(name="Colour")
    for name, number in ("NONE", 0), ("RED", 1), ("BLUE", 3), ("ODD", -1):
        colours.value.add(name=name, number=number)
    for index in range(3):
        message, numbers = file.message_type.add(name=f"M{index}"), count(1, random.choice([1, 9]))
        message.oneof_decl.add(name="choice")
        for i in range(random.randint(3, 9)):
            field = message.field.add(
                name=f"f{i}", number=next(numbers), label=Field.LABEL_OPTIONAL
            )
            field.type = random.choice([*_SCALARS, *[Field.TYPE_MESSAGE] * 5])
            if field.type == Field.TYPE_ENUM:
                field.type_name = ".Colour"
            elif field.type == Field.TYPE_MESSAGE:
                known = f".google.protobuf.{random.choice(_WELL_KNOWN)}"
                field.type_name = random.choice([f".M{random.randrange(3)}", known])
            if i < 2:
                field.oneof_index = 0
            elif i > 2 and random.random() < 0.2:
                field.label = Field.LABEL_REPEATED
            elif syntax == "proto2" and not field.type_name and random.random() < 0.3:
                field.default_value = "true" if field.type == Field.TYPE_BOOL else "5"
    return file


def _paths(descriptor, depth):
    for field in descriptor.fields:
        inner = field.message_type
        is_record = inner and not inner.full_name.startswith("google")
        yield from [field.name] * (1 if is_record or is_repeated(field) else 20)
        if is_record and depth and not is_repeated(field):
            yield from (f"{field.name}.{path}" for path in _paths(inner, depth - 1))


def _fill(random, message, depth):
    for field in message.DESCRIPTOR.fields:
        if random.random() < 0.3 or (field.message_type and not depth):
            continue
        if not (field.message_type or is_repeated(field)):
            setattr(message, field.name, _value(random, field))
        elif not field.message_type:
            getattr(message, field.name).extend(_value(random, field) for _ in range(3))
        else:
            inner = getattr(message, field.name)
            inner = inner.add() if is_repeated(field) else inner
            inner.SetInParent()
            _fill(random, inner, depth - 1)


def _value(random, field):
    bits = {field.CPPTYPE_INT32: 31, field.CPPTYPE_UINT32: 32, field.CPPTYPE_UINT64: 64}
    is_signed = field.cpp_type in (field.CPPTYPE_INT32, field.CPPTYPE_INT64)
    number = random.getrandbits(
        min(bits.get(field.cpp_type, 63), random.choice([0, 6, 29, 31, 64]))
    )
    others = {
        field.TYPE_DOUBLE: [random.gauss(0, 9), 7.0, -0.0, math.inf],
        field.TYPE_FLOAT: [random.gauss(0, 9), 7.0, math.nan],
        field.TYPE_BOOL: [True, False],
        field.TYPE_ENUM: [0, 1, 1, 3, 3, -1],
        field.TYPE_STRING: ["", "7", "host", "é" * 70],
        field.TYPE_BYTES: [b"", b"\xff\0"],
    }
    return random.choice(others.get(field.type, [number, number, number, -number * is_signed]))
