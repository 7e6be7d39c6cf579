"""Writes JSON and msgpack in all the ways that the formats allow, not just the usual one."""

import json
import struct

import msgpack
import numpy as np

from sketchd import packing


class Fields(list):
    """An object as (name, value) pairs, so that a name can repeat."""


def write_json(random, value, odd):
    """`odd` is the chance of each departure from the compact form."""

    def spaced(text):
        return random.choice(" \t\r\n") + text + " " if random.random() < odd else text

    def write(item):
        if isinstance(item, Fields):
            return spaced("{" + ",".join(f"{write(k)}:{write(v)}" for k, v in item) + spaced("}"))
        if isinstance(item, list):
            return spaced("[" + ",".join(map(write, item)) + spaced("]"))
        if isinstance(item, str) and item and random.random() < odd / 4:
            return f'"\\u{ord(item[0]) % 0x10000:04X}' + json.dumps(item[1:])[1:]
        if isinstance(item, float) and random.random() < odd:
            return format(item, random.choice(["e", "E", ".20f", ".25e", ".3f"]))
        return spaced(json.dumps(item, ensure_ascii=random.random() < odd, default=repr))

    prefix = random.choice([b"\0\0\0\0\7", b"\xef\xbb\xbf"]) if random.random() < odd / 2 else b""
    return prefix + write(value).encode(errors="surrogatepass")


def write_msgpack(random, value, odd):
    """`odd` is the chance that a value takes a wider encoding than it needs."""

    def widened(number, forms):
        tag, code = random.choice(forms)
        try:
            return random.random() < odd and struct.pack(f">B{code}", tag, number)
        except (struct.error, OverflowError):
            return None

    def write(item):
        if isinstance(item, Fields):
            head = widened(len(item), [(0xDE, "H"), (0xDF, "I")])
            inner = b"".join(write(k) + write(v) for k, v in item)
            return (head or msgpack.Packer().pack_map_header(len(item))) + inner
        if isinstance(item, list):
            head = widened(len(item), [(0xDC, "H"), (0xDD, "I")])
            inner = b"".join(map(write, item))
            return (head or msgpack.Packer().pack_array_header(len(item))) + inner
        if isinstance(item, str):
            text = item.encode(errors="surrogatepass")
            head = widened(len(text), [(0xD9, "B"), (0xDA, "H"), (0xDB, "I")])
            return head + text if head else msgpack.packb(text, use_bin_type=False)
        if type(item) is int:
            item = min(max(item, -(2**63)), 2**64 - 1)
            return widened(item, list(enumerate("BHIQbhiq", 0xCC))) or msgpack.packb(item)
        if isinstance(item, float):
            return widened(item, [(0xCA, "f")]) or msgpack.packb(item)
        if isinstance(item, np.ndarray) and random.random() < 0.5:
            item = msgpack.unpackb(packing.pack(item))  # For the narrowest extension header.
        return msgpack.packb(item) if isinstance(item, msgpack.ExtType) else packing.pack(item)

    return write(value)
