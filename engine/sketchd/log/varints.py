"""The zigzag varints of Kafka's record format."""

from sketchd.native import Bytes, byte, leaf


def write_varint(number: int) -> bytes:
    bits, groups = number << 1 ^ number >> 63, bytearray()
    while bits >= 0x80:
        groups.append(bits & 0x7F | 0x80)
        bits >>= 7
    return bytes([*groups, bits])


@leaf
def read_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """A zigzag varint and the position after it, which is past `end` if it does not fit."""
    if at + 1 < end:  # Nearly all take one byte or two.
        bits = byte(data, at)
        if bits < 0x80:
            return bits >> 1 ^ -(bits & 1), at + 1
        if byte(data, at + 1) < 0x80:
            bits = bits & 0x7F | byte(data, at + 1) << 7
            return bits >> 1 ^ -(bits & 1), at + 2
    bits = shift = 0
    while at < end and shift < 64:
        group = byte(data, at)
        bits, at, shift = bits | (group & 0x7F) << shift, at + 1, shift + 7
        if group < 0x80:
            return (bits >> 1 & 0x7FFFFFFFFFFFFFFF) ^ -(bits & 1), at
    return 0, end + 1
