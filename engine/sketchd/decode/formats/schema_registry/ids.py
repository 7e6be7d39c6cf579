"""Where serializers put a schema's id: before the datum, or in a header."""

from typing import Literal, NamedTuple
from uuid import UUID

from sketchd.decode.formats.loader import Origin


class SchemaId(NamedTuple):
    #: "id" has 4 bytes and "long" has 8. Apicurio's headers say which of its two ids they hold.
    kind: Literal["id", "long", "guid", "globalId", "contentId"]
    value: int | UUID


def from_prefix(data: bytes) -> tuple[SchemaId, bytes] | None:
    """The id that the data starts with, and the bytes after it."""
    if data[:1] == b"\0" and len(data) >= 5:
        if number := int.from_bytes(data[1:5]):
            return SchemaId("id", number), data[5:]
        # Ids start at 1, so four zeros are the upper half of one of 8 bytes.
        if len(data) >= 9 and (number := int.from_bytes(data[5:9])):
            return SchemaId("long", number), data[9:]
    elif data[:1] == b"\1" and len(data) >= 17:
        return SchemaId("guid", UUID(bytes=data[1:17])), data[17:]
    return None


def from_headers(origin: Origin) -> tuple[SchemaId, bytes] | None:
    """The id in the message's headers, and the bytes after it: Protobuf's message indexes."""
    if not (pairs := origin.headers()):
        return None
    headers, side = dict(pairs), "key" if origin.is_key else "value"
    if value := headers.get(name := f"__{side}_schema_id"):
        if found := from_prefix(value):
            return found
        raise ValueError(f"its header {name} holds no schema id")
    for kind in ("globalId", "contentId"):
        if value := headers.get(name := f"apicurio.{side}.{kind}"):
            if len(value) not in (4, 8):
                raise ValueError(f"its header {name} has {len(value)} bytes, not 8")
            return SchemaId(kind, int.from_bytes(value)), b""
    return None
