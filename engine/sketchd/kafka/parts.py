"""Carries a payload of any size in Kafka messages: large estimates, and workers' deltas.

The payload is compressed with zstd and cut up. Each part starts with a 16-byte id, then its
number and the count of parts, as big-endian 32-bit integers.
"""

import struct
import uuid

import cramjam

#: Room for a message's key and headers, and for the batch around it.
OVERHEAD = 4096
_HEADER = struct.Struct(">16sII")


def split(payload: bytes, room: int) -> tuple[bytes, list[bytes]]:
    """The payload's id, and its parts."""
    identity, packed = uuid.uuid4().bytes, memoryview(cramjam.zstd.compress(payload, level=1))
    starts = range(0, len(packed), room)
    return identity, [
        _HEADER.pack(identity, number, len(starts)) + packed[start : start + room]
        for number, start in enumerate(starts)
    ]


class Assembler:
    """Joins parts, which may be interleaved with those of other payloads."""

    def __init__(self) -> None:
        self._open: dict[bytes, tuple[int, dict[int, bytes]]] = {}

    @property
    def oldest_offset(self) -> int | None:
        """Where to read from again, so as to lose no payload that is still incomplete."""
        return min((offset for offset, _ in self._open.values()), default=None)

    def add(self, part: bytes, offset: int) -> tuple[bytes, bytes] | None:
        """The id and payload, once this part completes them. Other data raises `ValueError`."""
        try:
            identity, number, count = _HEADER.unpack_from(part)
            if number == 0:
                self._open.setdefault(identity, (offset, {}))
            if identity not in self._open:  # Its first part lies before where reading began.
                return None
            parts = self._open[identity][1]
            parts[number] = part[_HEADER.size :]
            if len(parts) < count:
                return None
            del self._open[identity]
            return identity, bytes(
                cramjam.zstd.decompress(b"".join(map(parts.__getitem__, range(count))))
            )
        except (struct.error, KeyError, cramjam.DecompressionError) as error:
            raise ValueError(f"offset {offset} is not part of a sketchd payload: {error}") from None
