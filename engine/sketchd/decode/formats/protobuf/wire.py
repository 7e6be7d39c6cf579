"""Parses messages with the protobuf library, but judges no value that may never be read."""

from itertools import pairwise
from typing import Any

from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from sketchd.decode.formats.protobuf import framing

# Strings are parsed as bytes and enums as integers. Otherwise the library would refuse a message
# for bad UTF-8 in any field, and hide an unknown value of a proto2 enum.
_LENIENT = {
    FieldDescriptor.TYPE_STRING: FieldDescriptor.TYPE_BYTES,
    FieldDescriptor.TYPE_ENUM: FieldDescriptor.TYPE_INT32,
}
AMBIGUOUS = "it reads both as one message and as length-delimited messages; set `delimited`"
_FIX = "check `message` and `format`"


class WireParser:
    """Parses one type into messages whose fields are named by number: `f1`, `f2` and so on.

    Strings stay bytes, enums stay numbers, and maps stay lists of entries.
    """

    def __init__(self, descriptor: Descriptor) -> None:
        self._descriptor = descriptor
        self._parse = _lenient_class(descriptor).FromString

    def parse(self, data: bytes, *, may_be_padded: bool = True) -> Any:
        """One message. Raises ValueError if the bytes show that they are something else."""
        try:
            try:
                message = self._parse(data)
            except DecodeError:
                if data[-1] or not may_be_padded:
                    raise
                message = self._parse(framing.unpadded(data))
        except (DecodeError, ValueError):
            raise ValueError(
                f"it is cut short, or is not a {self._descriptor.full_name}; {_FIX}"
            ) from None
        if has_unknown_fields(message, self._descriptor) and not message.ListFields():
            raise ValueError(f"it has no field of {self._descriptor.full_name}; {_FIX}")
        return message

    def parse_series(self, data: bytes) -> list[Any]:
        """The length-delimited messages that the bytes hold, or none if they are no such series."""
        try:
            series = [self.parse(part, may_be_padded=False) for part in framing.delimited(data)]
        except ValueError:
            return []
        if len(series) > framing.MAX_SERIES:
            raise ValueError(f"it holds over {framing.MAX_SERIES:,} delimited messages; split it")
        return series

    def parse_unframed(self, data: bytes) -> list[Any]:
        """One message, or a series of length-delimited ones: whichever alone fits the bytes."""
        if data[:1] == b"\0" and len(data) > 1 and not data.strip(b"\0"):
            raise ValueError(f"it holds nothing but zeros; {_FIX}")
        series = self.parse_series(data)
        try:
            single = [self.parse(data)]
        except ValueError:
            if not series:
                raise
            return series
        if not series:
            return single
        # Both readings fit. Go by field order, since a newer schema explains unknown fields.
        is_single = self._is_ordered(data)
        if is_single == all(map(self._is_ordered, framing.delimited(data))):
            raise ValueError(AMBIGUOUS)
        return single if is_single else series

    def _is_ordered(self, data: bytes) -> bool:
        """Whether the fields come as a serializer writes them. Some put a oneof's member last."""
        known = self._descriptor.fields_by_number
        numbers = [
            number
            for number, _ in framing.fields(data)
            if not (number in known and known[number].containing_oneof)
        ]
        return all(
            a < b or (a == b and (a not in known or is_repeated(known[a])))
            for a, b in pairwise(numbers)
        )


def has_unknown_fields(message: Any, descriptor: Descriptor) -> bool:
    """Raises for a known field of the wrong wire type, which would silently read as zero."""
    unknown = UnknownFieldSet(message)
    for item in unknown:
        if field := descriptor.fields_by_number.get(item.field_number):
            raise ValueError(
                f"field {field.number} does not have the type of {field.full_name}; {_FIX}"
            )
    return len(unknown) > 0


def is_repeated(field: FieldDescriptor) -> bool:
    # protobuf 7 has no `label`, and 5 has no `is_repeated`.
    if hasattr(field, "is_repeated"):
        return bool(field.is_repeated)
    return bool(field.label == field.LABEL_REPEATED)


def _lenient_class(root: Descriptor) -> Any:
    file = FileDescriptorProto(name="lenient.proto", syntax="proto2")
    names, pending = {root.full_name: "M0"}, [root]
    while pending:
        descriptor = pending.pop()
        message = file.message_type.add(name=names[descriptor.full_name])
        oneofs = [oneof.name for oneof in descriptor.oneofs]
        for index in range(len(oneofs)):
            message.oneof_decl.add(name=f"o{index}")
        for field in descriptor.fields:
            copy = message.field.add(name=f"f{field.number}", number=field.number)
            copy.type = _LENIENT.get(field.type, field.type)
            copy.label = getattr(
                FieldDescriptorProto, "LABEL_REPEATED" if is_repeated(field) else "LABEL_OPTIONAL"
            )
            if field.containing_oneof:
                copy.oneof_index = oneofs.index(field.containing_oneof.name)
            if inner := field.message_type:
                if inner.full_name not in names:
                    names[inner.full_name] = f"M{len(names)}"
                    pending.append(inner)
                copy.type_name = f".{names[inner.full_name]}"
    pool = DescriptorPool()
    pool.Add(file)
    return GetMessageClass(pool.FindMessageTypeByName("M0"))
