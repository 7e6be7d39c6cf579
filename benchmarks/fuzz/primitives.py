"""Bare keys and values in Java's encodings, against Python's `struct`."""

import struct
from collections import Counter
from contextlib import suppress
from functools import cache
from random import Random

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import Decoding

MESSAGES = 200
CODES = {"int": ">i", "long": ">q", "float": ">f", "double": ">d", "string": None}
_decoding = cache(Decoding)


def check(seed):
    random = Random(seed)
    format = list(CODES)[seed % len(CODES)]
    keys, values = ([_bytes(random, format) for _ in range(MESSAGES)] for _ in range(2))
    expected = [_update(format, key, value) for key, value in zip(keys, values, strict=True)]
    stream = f'format = "{format}"\nkey_format = "{format}"\nkey = "@key"'
    ours, library = (_decoding(stream, compiled=c).verdicts(values, keys) for c in (True, False))
    assert ours == library
    for key, value, verdict, right in zip(keys, values, ours, expected, strict=True):
        found = None if isinstance(verdict, str) else (verdict[0]["row"], verdict[0]["value"])
        assert found == right, f"{format} {key!r}, {value!r} gave {verdict}, not {right}"
    return Counter(messages=MESSAGES, refused=expected.count(None))


def _bytes(random, format):
    bits = random.choice([4, 16, 31 if format == "int" else 63])
    number = random.randrange(-(2**bits), 2**bits)
    data = struct.pack(CODES[format], number) if CODES[format] else b"%d" % number
    return mutated(random, data) if random.random() < 0.3 else data


def _update(format, key, value):
    """The key's name and the value, or None for a message to refuse."""
    with suppress(struct.error, ValueError):
        if format == "string":
            name, number = key.decode(), float(value.decode().replace("_", "?"))
        else:
            (name,), (number,) = (struct.unpack(CODES[format], part) for part in (key, value))
        if format in ("float", "double"):
            name = int(name) if name.is_integer() and abs(name) <= 2**53 else None
        if name is not None and abs(number) <= 1e100:
            return str(name), float(number)
    return None
