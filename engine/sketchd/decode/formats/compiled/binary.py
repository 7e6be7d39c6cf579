"""Compiled loads of the numbers that Avro and Protobuf write. They check their bounds."""

import numpy as np

from sketchd.native import HIGH_BITS, Bytes, first_marked, leaf, rarely, word_at

U = np.uint64


@leaf
def varint(data: Bytes, at: int) -> tuple[int, int]:
    """The low 64 bits of a varint, and where it ends: past the buffer if it is not valid."""
    word = U(word_at(data, at))
    # Sizes vary from one message to the next, so gather the groups of seven with no branch.
    last_bytes = ~word & HIGH_BITS
    word &= (last_bytes ^ last_bytes - U(1)) & ~HIGH_BITS
    word = word & U(0x007F007F007F007F) | (word & U(0x7F007F007F007F00)) >> U(1)
    word = word & U(0x00003FFF00003FFF) | (word & U(0x3FFF00003FFF0000)) >> U(2)
    bits = int(np.int64(word & U(0x0FFFFFFF) | (word >> U(32)) << U(28)))
    if not rarely(last_bytes == 0):
        return bits, at + 1 + first_marked(last_bytes)
    rest = word_at(data, at + 8)
    if not rest & 0x80:
        return bits | (rest & 0x7F) << 56, at + 9
    bits |= (rest & 0x7F | rest >> 1 & 0x80) << 56
    return bits, len(data) + 1 if rest & 0x8000 else at + 10


@leaf
def skip_varint(data: Bytes, at: int) -> int:
    last_bytes = ~U(word_at(data, at)) & HIGH_BITS
    return varint(data, at)[1] if rarely(last_bytes == 0) else at + 1 + first_marked(last_bytes)


@leaf
def small_varint(data: Bytes, at: int) -> tuple[int, int]:
    """As `varint`, but faster for a tag or a size, which nearly always takes one byte or two."""
    word = word_at(data, at)
    if not word & 0x80:
        return word & 0x7F, at + 1
    if not rarely(word & 0x8000 != 0):
        return word & 0x7F | word >> 1 & 0x3F80, at + 2
    return varint(data, at)


@leaf
def unzigzag(bits: int) -> int:
    return (bits >> 1 & 0x7FFFFFFFFFFFFFFF) ^ -(bits & 1)


@leaf
def float_cell(bits: int) -> int:
    """The cell for a 32-bit float, from the low half of a word."""
    return int(np.float64(np.uint32(bits).view(np.float32)).view(np.int64))
