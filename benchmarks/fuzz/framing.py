"""Registry prefixes, message indexes, delimiting and padding, against the libraries' writers."""

import io
import uuid
from collections import Counter
from contextlib import suppress
from random import Random

from confluent_kafka.schema_registry.serde import SchemaId as ConfluentId
from google.protobuf import proto
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from benchmarks.fuzz.damage import mutated
from sketchd.decode.formats.protobuf import framing
from sketchd.decode.formats.protobuf.records import Converters
from sketchd.decode.formats.protobuf.wire import AMBIGUOUS, WireParser
from sketchd.decode.formats.schema_registry import from_prefix

_VALUES = {
    Field.TYPE_INT64: lambda r: r.choice([1, 1, 1, -1]) * r.getrandbits(r.choice([4, 7, 14, 40])),
    Field.TYPE_UINT32: lambda r: r.getrandbits(r.choice([3, 6, 16])),
    Field.TYPE_FIXED32: lambda r: r.getrandbits(r.choice([5, 32])),
    Field.TYPE_DOUBLE: lambda r: r.choice([r.random(), float(r.randrange(9))]),
    Field.TYPE_BOOL: lambda r: r.random() < 0.5,
    Field.TYPE_STRING: lambda r: "".join(r.choices("ab 09.é", k=r.randrange(14))),
    Field.TYPE_BYTES: lambda r: r.randbytes(r.choice([0, 4, 16])) + bytes(r.randrange(2)),
}


def check(seed):
    random, seen = Random(seed), Counter()
    for _ in range(20):
        _check_prefix(random)
        seen["prefixes"] += 1
    types = random.choices(list(_VALUES), k=random.randint(1, 20))
    descriptor = _message_type(types)
    parser = WireParser(descriptor)
    convert = Converters(is_tabular=True, keeps_bytes=True).message(descriptor)
    # Half of the producers have a newer schema, with fields that the reader does not know.
    newer = random.choices(list(_VALUES), k=random.choice([0, 2]))
    written = GetMessageClass(_message_type(types + newer))
    for _ in range(200):
        is_series = random.random() < 0.5
        count = random.choice([1, 1, 2, 5]) if is_series else 1
        messages = [_message(random, written, len(types)) for _ in range(count)]
        data = _delimited(messages) if is_series else messages[0].SerializeToString()
        data += bytes(random.choice([0, 0, 0, 1, 7]))
        records = [{f.name: getattr(m, f.name) for f in descriptor.fields} for m in messages]
        try:
            assert [convert(m) for m in parser.parse_unframed(data)] == records, data
            seen["messages"] += 1
        except ValueError as error:
            assert str(error) == AMBIGUOUS, data
            seen[f"ambiguous {'series' if is_series else 'single messages'}"] += 1
        with suppress(ValueError):  # Damage may refuse a message, but only in this way.
            parser.parse_unframed(mutated(random, data))
    return seen


def _check_prefix(random):
    number = random.randrange(1, 2 ** random.choice([4, 17, 31]))
    guid = uuid.UUID(int=random.getrandbits(128))
    indexes = [random.randrange(random.choice([2, 200])) for _ in range(random.randint(1, 4))]
    written = ConfluentId("PROTOBUF", number, str(guid), indexes)
    body = random.randbytes(random.randrange(9))
    for prefix, expected in (
        (written.id_to_bytes(), ("id", number)),
        (written.guid_to_bytes(), ("guid", guid)),
        (bytes(4) + written.id_to_bytes(), ("long", number)),
    ):
        found, rest = from_prefix(prefix + body)
        assert (found, *framing.message_indexes(rest)) == (expected, tuple(indexes), body)
        if damaged := from_prefix(mutated(random, prefix + body)):
            with suppress(ValueError):
                _, rest = framing.type_name(damaged[1]) or framing.message_indexes(damaged[1])
                assert damaged[1].endswith(rest)


def _message_type(types):
    file = FileDescriptorProto(name="fuzz.proto", syntax="proto3")
    message = file.message_type.add(name="Fuzz")
    for number, type in enumerate(types, 1):
        message.field.add(name=f"n{number}", number=number, type=type, label=Field.LABEL_OPTIONAL)
    pool = DescriptorPool()
    pool.Add(file)
    return pool.FindMessageTypeByName("Fuzz")


def _message(random, message_class, known):
    """A message that sets at least one of the fields that the reader knows."""
    while True:
        share = random.choice([0.3, 1])
        fields = [f for f in message_class.DESCRIPTOR.fields if random.random() < share]
        message = message_class(**{field.name: _VALUES[field.type](random) for field in fields})
        if any(field.number <= known for field, _ in message.ListFields()):
            return message


def _delimited(messages):
    out = io.BytesIO()
    for message in messages:
        proto.serialize_length_prefixed(message, out)
    return out.getvalue()
