"""msgpack by library. A value that it cannot decode refuses a message only if it is read."""

from typing import Any

import msgpack

from sketchd import packing
from sketchd.decode.formats.unreadable import Unreadable

_MAP_TAGS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_LIST_TAGS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])


def load_msgpack(data: bytes) -> Any:
    # Decoding allocates for a list's stated length, so check the lengths of large messages first.
    if len(data) > 1024:
        data = _without_padding(data)
    try:
        return _unpack(data)
    except msgpack.ExtraData as extra:
        _without_padding(data)
        return extra.unpacked
    except Exception:
        return _unpack_each_value(_without_padding(data))


def _unpack(data: bytes) -> Any:
    return packing.unpack(data, timestamp=3, strict_map_key=False)


def _unpacker(data: bytes) -> msgpack.Unpacker:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data), read_size=len(data))
    unpacker.feed(data)
    return unpacker


def _without_padding(data: bytes) -> bytes:
    """The message up to any NULs and whitespace after it. Raises if its structure is unsound."""
    unpacker = _unpacker(data)
    try:
        unpacker.skip()
    except msgpack.StackError:
        raise ValueError("it nests deeper than 1024 levels") from None
    except msgpack.OutOfData:
        raise ValueError("it is cut short, or the stream's `format` is wrong") from None
    if data[unpacker.tell() :].strip(b"\0 \t\r\n"):
        raise ValueError("bytes are left over, so the stream's `format` may be wrong")
    return data[: unpacker.tell()]


def _unpack_each_value(data: bytes) -> Any:
    """Decode single values one at a time, with `Unreadable` for each that fails."""
    unpacker = _unpacker(data)
    # For each open container: whether it is a map, how many values it has, and those read so far.
    stack: list[tuple[bool, int, list[Any]]] = [(False, 1, [])]
    while True:
        is_map, size, values = stack[-1]
        if len(values) == size:
            stack.pop()
            if not stack:
                return values[0]
            stack[-1][2].append(_as_map(values) if is_map else values)
        elif data[start := unpacker.tell()] in _MAP_TAGS:
            stack.append((True, 2 * unpacker.read_map_header(), []))
        elif data[start] in _LIST_TAGS:
            stack.append((False, unpacker.read_array_header(), []))
        else:
            unpacker.skip()
            try:
                values.append(_unpack(data[start : unpacker.tell()]))
            except Exception as error:
                values.append(Unreadable(f"not valid msgpack: {error or type(error).__name__}"))


def _as_map(values: list[Any]) -> dict[Any, Any]:
    """A name that is not a string can match no field, so it becomes None."""
    names = (name if isinstance(name, str) else None for name in values[::2])
    return dict(zip(names, values[1::2], strict=True))
