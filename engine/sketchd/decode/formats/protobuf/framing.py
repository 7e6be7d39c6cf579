"""What may surround a Protobuf message: message indexes, lengths and padding."""

from collections.abc import Iterator

#: The most length-delimited messages in one Kafka message. Each may take a single byte.
MAX_SERIES = 100_000
_MAX_INDEXES = 100
_FIXED_SIZES = {1: 8, 3: 0, 4: 0, 5: 4}  # By wire type. A group is two bare tags.


def varint(data: bytes, at: int) -> tuple[int, int]:
    """The number at this position, and the position after it."""
    number = 0
    for size, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * size
        if byte < 0x80:
            return number, at + size + 1
    raise ValueError("it is cut short, or has a malformed number")


def message_indexes(data: bytes) -> tuple[tuple[int, ...], bytes]:
    """Confluent's path to a message type within its file, and the bytes after it."""
    numbers: list[int] = []
    at = 0
    while not numbers or len(numbers) <= numbers[0]:  # A count, then that many indexes.
        zigzag, at = varint(data, at)
        numbers.append(zigzag >> 1)
        if zigzag & 1 or numbers[0] > _MAX_INDEXES:
            raise ValueError("it has no valid message indexes after its schema id")
    return tuple(numbers[1:]) or (0,), data[at:]


def type_name(data: bytes) -> tuple[str, bytes] | None:
    """The name that Apicurio writes instead, as a delimited message of one string, and the rest."""
    if len(data) > 3 and data[1] == 0x0A and data[0] == data[2] + 2 < min(len(data), 0x80):
        name = data[3 : data[0] + 1].decode("latin-1")
        if name.isascii() and name.isidentifier():
            return name, data[data[0] + 1 :]
    return None


def delimited(data: bytes) -> list[bytes]:
    """The messages, if the data is a series of them that each follow their length; else none.

    It stops at the first one past `MAX_SERIES`.
    """
    messages: list[bytes] = []
    at, end = 0, len(data.rstrip(b"\0"))
    while at < end and len(messages) <= MAX_SERIES:
        size = data[at]
        try:
            size, at = (size, at + 1) if size < 0x80 else varint(data, at)
        except ValueError:
            return []
        messages.append(data[at : at + size])
        at += size
    return messages if at <= len(data) else []


def fields(data: bytes) -> Iterator[tuple[int, int]]:
    """Each field's number and its end, up to any zero where a field should start."""
    at = 0
    while at < len(data) and data[at]:
        tag, at = varint(data, at)
        if tag & 7 in _FIXED_SIZES:
            at += _FIXED_SIZES[tag & 7]
        else:
            number, at = varint(data, at)
            at += number if tag & 7 == 2 else 0
        yield tag >> 3, at


def unpadded(data: bytes) -> bytes:
    """A message without the zeros after it. Its last field may end in zeros of its own."""
    end = max((end for _, end in fields(data)), default=0)
    return data if data[end:].strip(b"\0") else data[:end]
