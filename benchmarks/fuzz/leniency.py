"""A flaw refuses a message if it stands in a field that is read, and changes nothing otherwise."""

import struct
from collections import Counter
from functools import cache
from random import Random

import msgpack

from benchmarks.fuzz.decoding import Decoding

MESSAGES = 200
FLAWS = {
    "json": [
        *(b"NaN", b"Infinity", b"-Infinity", b"nan", b"-inf", b"1e999", b"9" * 5000),
        *(b'"\xff"', b'"a\xc3"', b'"\\ud800"', b'"\\udc00x"', b'"a\nb"', b'"\0"', b'"C:\\x"'),
    ],
    "msgpack": [
        *(b"\xa1\xff", b"\xa3\xed\xa0\x80", b"\xd4\xff\0", b"\xd5\x01\x92\xc1"),
        b"\xc7\x0c\xff" + struct.pack(">Iq", 0, 2**62),  # A timestamp past the year 9999.
        b"\xc7\x0c\xff" + struct.pack(">Iq", 2**32 - 1, 0),  # One with too many nanoseconds.
    ],
}
#: Ways to hold a flaw inside an unread field.
NESTS = {
    "json": [b"%s", b"[1, %s]", b'{"k": %s}', b'{"\xff": ["NaN \\" ", %s]}'],
    "msgpack": [b"%s", b"\x92\x01%s", b"\x81\xa1k%s", b"\x81%s\x01", b"\x81\x91\x01%s"],
}
_decoding = cache(Decoding)


def check(format, seed):
    random, values, expected = Random(seed), [], []
    for _ in range(MESSAGES):
        key, value = random.choice(["a", "NaN", 'é"']), random.randrange(100)
        fields = {"k": _encode(format, key), "value": _encode(format, value)}
        where, flaw = random.choice(["k", "value", "x", "x"]), random.choice(FLAWS[format])
        fields[where] = random.choice(NESTS[format]) % flaw if where == "x" else flaw
        padding = random.choice([b"", b"", b"\0" * 7, b" \n"])
        values.append(_record(format, random.sample(list(fields.items()), len(fields))) + padding)
        expected.append([(key, value)] if where == "x" else None)
    for compiled in (True, False):
        verdicts = _decoding(f'format = "{format}"\nkey = "k"', compiled=compiled).verdicts(values)
        for message, verdict, right in zip(values, verdicts, expected, strict=True):
            found = None if isinstance(verdict, str) else [(u["row"], u["value"]) for u in verdict]
            assert found == right, f"{message!r} gave {verdict}, not {right}"
    return Counter(messages=MESSAGES, refused=expected.count(None))


def _encode(format, value):
    if format == "msgpack":
        return msgpack.packb(value)
    return (
        b"%d" % value if isinstance(value, int) else b'"%s"' % value.encode().replace(b'"', b'\\"')
    )


def _record(format, fields):
    if format == "json":
        return b"{%s}" % b",".join(b'"%s":%s' % (name.encode(), raw) for name, raw in fields)
    return bytes([0x80 + len(fields)]) + b"".join(msgpack.packb(name) + raw for name, raw in fields)
