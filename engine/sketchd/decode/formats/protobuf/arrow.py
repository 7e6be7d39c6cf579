"""The Arrow types of a Protobuf message's fields, for queries."""

import pyarrow as pa
from google.protobuf.descriptor import Descriptor, FieldDescriptor

from sketchd.decode.formats.protobuf import well_known
from sketchd.decode.formats.protobuf.records import is_map
from sketchd.decode.formats.protobuf.wire import is_repeated

_F = FieldDescriptor
# 64 bits throughout, so that a product of two fields neither overflows nor rounds early.
_SCALARS = {
    **dict.fromkeys((_F.CPPTYPE_INT32, _F.CPPTYPE_UINT32, _F.CPPTYPE_INT64), pa.int64()),
    **dict.fromkeys((_F.CPPTYPE_FLOAT, _F.CPPTYPE_DOUBLE), pa.float64()),
    **dict.fromkeys((_F.CPPTYPE_STRING, _F.CPPTYPE_ENUM), pa.string()),
    _F.CPPTYPE_UINT64: pa.uint64(),
    _F.CPPTYPE_BOOL: pa.bool_(),
}
_WELL_KNOWN = {
    well_known.TIMESTAMP: pa.timestamp("us", "UTC"),
    well_known.DURATION: pa.float64(),
    well_known.DECIMAL: pa.float64(),
    **dict.fromkeys(well_known.JSON_LIKE, pa.string()),
}


def arrow_schema(descriptor: Descriptor) -> pa.Schema:
    """A message's fields, less those that no column can hold. A single value is "@value"."""
    if (found := _message(descriptor, ())) is None:
        return pa.schema([])
    return pa.schema(list(found) if pa.types.is_struct(found) else [("@value", found)])


def _message(descriptor: Descriptor, within: tuple[str, ...]) -> pa.DataType | None:
    """None for a message inside itself, and for one with no fields."""
    name = descriptor.full_name
    if name in well_known.WRAPPERS:
        return _field(descriptor.fields[0], within)
    if name in _WELL_KNOWN or name in within:
        return _WELL_KNOWN.get(name)
    types = [(field.name, _field(field, (*within, name))) for field in descriptor.fields]
    typed = [(name, type) for name, type in types if type is not None]
    return pa.struct(typed) if typed else None


def _field(field: FieldDescriptor, within: tuple[str, ...]) -> pa.DataType | None:
    if is_map(field):
        values = _field(field.message_type.fields_by_number[2], within)
        return None if values is None else pa.map_(pa.string(), values)
    if field.message_type:
        single = _message(field.message_type, within)
    else:
        single = pa.binary() if field.type == _F.TYPE_BYTES else _SCALARS[field.cpp_type]
    return pa.list_(single) if single is not None and is_repeated(field) else single
