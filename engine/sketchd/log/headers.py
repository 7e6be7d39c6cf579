"""A message's headers as Kafka lays them out: a count, then each name and value with its size."""

from collections.abc import Sequence

#: A header's name and its value, which may be null.
Header = tuple[str, bytes | None]


def pack_headers(headers: Sequence[Header]) -> bytes:
    parts = [_varint(len(headers))]
    for name, value in headers:
        for part in (name.encode(), value):
            parts += [_varint(-1)] if part is None else [_varint(len(part)), part]
    return b"".join(parts)


def unpack_headers(data: memoryview, at: int) -> list[Header]:
    """The headers that start at a position, up to the first malformed one."""
    count, at = _read_varint(data, at)
    headers: list[Header] = []
    for _ in range(count):
        name_size, name_at = _read_varint(data, at)
        if not 0 <= name_size <= len(data) - name_at:
            break
        size, at = _read_varint(data, name_at + name_size)
        if not -1 <= size <= len(data) - at:
            break
        name = str(data[name_at : name_at + name_size], "utf-8", "replace")
        headers.append((name, None if size < 0 else bytes(data[at : at + size])))
        at += max(size, 0)
    return headers


def _varint(number: int) -> bytes:
    bits, groups = number << 1 ^ number >> 63, bytearray()
    while bits >= 0x80:
        groups.append(bits & 0x7F | 0x80)
        bits >>= 7
    return bytes([*groups, bits])


def _read_varint(data: memoryview, at: int) -> tuple[int, int]:
    """A zigzag varint and the position after it. One that is cut short reads as -2, no size."""
    bits = 0
    for index, group in enumerate(data[at : at + 10]):
        bits |= (group & 0x7F) << 7 * index
        if group < 0x80:
            return bits >> 1 ^ -(bits & 1), at + index + 1
    return -2, len(data)
