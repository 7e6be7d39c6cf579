"""msgpack with NumPy arrays, for snapshots, deltas and packed blocks.

An array is extension type 1: a msgpack pair `[dtype, shape]`, then its bytes in C order.
"""

import struct
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np

ARRAY = 1
_DTYPES = frozenset({"|b1", "|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8"})
_LONGEST_HEADER = 256


def pieces(value: Any) -> Iterator[bytes | memoryview]:
    """The encoding in parts. Arrays are not copied, so a large state can stream to disk."""
    packer = msgpack.Packer()

    def walk(item: Any) -> Iterator[bytes | memoryview]:
        if isinstance(item, dict):
            yield packer.pack_map_header(len(item))
            for key, inner in item.items():
                if not isinstance(key, str):
                    raise TypeError(f"map keys must be strings, not {key!r}")
                yield packer.pack(key)
                yield from walk(inner)
        elif isinstance(item, list | tuple):
            yield packer.pack_array_header(len(item))
            for inner in item:
                yield from walk(inner)
        elif isinstance(item, np.ndarray):
            if item.dtype.str not in _DTYPES:
                raise TypeError(f"arrays of {item.dtype} cannot be packed")
            header = packer.pack([item.dtype.str, item.shape])
            yield struct.pack(">BIb", 0xC9, len(header) + item.nbytes, ARRAY) + header
            yield np.ascontiguousarray(item).reshape(-1).view(np.uint8).data
        else:
            yield packer.pack(item.item() if isinstance(item, np.generic) else item)

    return walk(value)


def pack(value: Any) -> bytes:
    return b"".join(pieces(value))


def unpack(data: bytes | memoryview, **options: Any) -> Any:
    """Decode. Arrays come back read-only."""
    return msgpack.unpackb(data, ext_hook=_extension, **options)


def _extension(code: int, data: bytes) -> Any:
    if code != ARRAY:
        return msgpack.ExtType(code, data)
    header = msgpack.Unpacker(max_buffer_size=_LONGEST_HEADER)
    header.feed(data[:_LONGEST_HEADER])
    dtype, shape = header.unpack()
    if dtype not in _DTYPES:
        raise ValueError(f"a packed array has the unknown type {dtype!r}")
    return np.frombuffer(data, dtype, offset=header.tell()).reshape(shape)
