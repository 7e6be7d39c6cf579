"""The compiled JSON and msgpack parsers against the library decoders."""

import json
import math
from collections import Counter
from functools import cache
from random import Random

import msgpack
import numpy as np

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import Decoding
from benchmarks.fuzz.writers import Fields, write_json, write_msgpack
from sketchd.config.streams import is_metadata

WRITERS = {"json": write_json, "msgpack": write_msgpack}
MESSAGES = 200
#: Each is a stream's table and its sketch's.
STREAMS = [
    ("", ""),
    ('key = "source_address"\nvalue = "source_addresses"', ""),
    ('row = "a.b"\ncol = ["a.c.d", "é"]\nvalue = "a.c.e"', ""),
    ('row = "@key"\nvalue = 2\nwhere = { kind = "sale", "x.on" = true }', ""),
    ('columns = ["p", "q", "r.s"]\ntime = "at"', 'half_life = "1h"\ngroup_by = "tenant"'),
    ('whole = "rows"\nretract = "undo"', ""),
    ('key = "@key"\nvalue = 1\nretract = "undo"', ""),
    ('row = "v.0"\ncol = "v.2.name"\nvalue = "v.1.0"\ndefaults = { "v.1.0" = 4 }', ""),
    ('key = "a.b.c.d"\nvalue = "@value.n"\ndefaults = { a.b.c.d = "no", "@value.n" = 0.5 }', ""),
    ('key = "p"\nvalue = 1\nwhere = { p.q = [7, 2.5, "x", true] }\ndefaults = { p.q = 7 }', ""),
    (
        'row = ["@topic", "@header.h"]\nvalue = "r.s"\nwhere = { status = 500.0 }\n'
        'defaults = { "@header.h" = "none", r.s = true, tenant = "all", status = 500 }',
        'group_by = "tenant"',
    ),
]
_DTYPES = ["|b1", "|i1", "<u2", "<u8", *["<i4", "<u4", "<i8", "<f4", "<f8"] * 3]
_IGNORED = [0, 1_700_000_000_123, "web", "12345678", True, False, None, math.nan, -math.inf]
_HEADERS = [[], [("h", b"a")], [("h", b"7"), ("hh", b"\xff")], [("h", b"\xff"), ("h", None)]]
_EDGES = [sign * 2**n + d for n in (5, 7, 8, 15, 16, 31, 32, 53, 63, 64) for d in (-1, 0, 1)
          for sign in (1, -1)]  # fmt: skip
_TEXTS = ["", "a", "042", "-0", "42", "1e3", " 1", "true", "é", "日本", "😀", "\ud800", "\ud7ff",
          'a"b', "a\\b", "a|b", "a/b", "\n", "\0", "\x7f", "k" * 31, "k" * 32, "é" * 2048,
          "k" * 4097]  # fmt: skip
_ODDITIES = [None, True, False, 0.0, -0.0, math.nan, math.inf, 1e100, 1.1e100, 5e-324, 1.7e308,
             b"\xff", msgpack.ExtType(7, b"abcd"), msgpack.ExtType(1, b"\x92")]  # fmt: skip


def check(format, seed):
    random = Random(seed)
    stream, sketch = STREAMS[seed % len(STREAMS)]
    compiled, library = _decodings(f'format = "{format}"\n{stream}', sketch)
    # Runs of one layout, as a real producer sends, invite a parser to assume that it holds.
    odd, damaged = random.choice([0, 0.02, 0.1, 0.3]), random.choice([0.05, 0.5])
    writer = _Author(random, compiled.decoder.stream, "tenant" in sketch, odd)
    values = [WRITERS[format](random, writer.message(), odd) for _ in range(MESSAGES)]
    values = [v + _trailer(random, v) if random.random() < odd / 2 else v for v in values]
    values = [mutated(random, v) if random.random() < damaged else v for v in values]
    values[random.randrange(MESSAGES)] = None
    keys = [random.choice([b"7", b"ann", b"", b"\xc3\xa9"] * 4 + [b"\xc3", None]) for _ in values]
    keys = keys if "@key" in stream else [None] * MESSAGES

    headers = [random.choice(_HEADERS) if "@header" in stream else [] for _ in values]

    expected, before = library.verdicts(values, keys, headers=headers), compiled.by_library
    found = compiled.verdicts(values, keys, headers=headers, at_end=False)
    _compare(found, expected, values, stream)
    assert compiled.stats == library.stats, f"on {stream!r}: {compiled.stats}, {library.stats}"
    taken = MESSAGES - 1 - (compiled.by_library - before)
    # In short runs, many a message lies against the guard page.
    start = 0
    while start < MESSAGES:
        part = slice(start, start + random.choice([1, 1, 2, 3, 20]))
        found = compiled.verdicts(values[part], keys[part], start, headers=headers[part])
        _compare(found, expected[part], values[part], stream)
        start = part.stop
    refused = sum(isinstance(verdict, str) for verdict in expected)
    return Counter(messages=MESSAGES, refused=refused, compiled=taken)


def _trailer(random, value):
    """Padding, or another line."""
    return random.choice([b"\0\0\0", b" \r\n", b"\n\0", b"\n" + value, value, b"\0" + value])


@cache
def _decodings(stream, sketch):
    return Decoding(stream, sketch), Decoding(stream, sketch, compiled=False)


def _compare(found, expected, values, stream):
    for ours, theirs, value in zip(found, expected, values, strict=True):
        assert ours == theirs, f"{value!r} on {stream!r}:\ncompiled {ours}\nlibrary  {theirs}"


def _as_text(value):
    def plain(item):
        if isinstance(item, Fields):
            return {str(name): plain(inner) for name, inner in item}
        return [plain(inner) for inner in item] if isinstance(item, list) else item

    return json.dumps(plain(value), default=repr)


class _Author:
    """Makes up messages that suit a stream, but for a share `odd` of their parts."""

    def __init__(self, random, stream, grouped, odd):
        self._random, self._stream, self._odd = random, stream, odd
        self._fields = [f for f in stream.read_fields if not is_metadata(f)] + ["tenant"] * grouped
        self._text_keys, self._packs = random.random() < 0.5, random.random() < 0.3
        self._has_extra = random.random() < 0.5
        self._uses_lists, self._dots = random.random() < 0.8, random.choice([odd, odd, 0.5])

    def message(self):
        random = self._random
        if self._is_odd(0.2):
            payload = random.choice([self._record(), None])
            return Fields([("schema", None), ("payload", payload)])
        if self._is_odd(0.1):
            return _as_text(self._record())
        if self._is_odd(0.1):
            return self._anything(2)
        if self._is_odd():
            return [self._record() for _ in range(random.choice([0, 1, 2, 17]))]
        if self._is_odd(0.5) or (self._packs and random.random() < 0.3):
            return self._record(random.choice([0, 1, 3, 3, 16, 130]))
        return self._record()

    def _is_odd(self, weight=1):
        return self._random.random() < weight * self._odd

    def _record(self, size=None):
        random, record = self._random, Fields()
        for field in self._fields:
            if field in self._stream.defaults and random.random() < 0.3:
                continue
            for _ in range(random.choice([0, 2]) if self._is_odd(0.2) else 1):
                is_single = size is None or random.random() < 0.3
                value = self._value(field) if is_single else self._array(field, size)
                self._place(record, self._path(field), value)
        record = Fields((name, self._reshaped(inner)) for name, inner in record)
        if self._has_extra:
            record.insert(1, ("extra", random.choice([self._anything(0), *_IGNORED])))
        while self._is_odd(2):
            record.insert(random.randint(0, len(record)), (self._name(), self._anything(2)))
        if self._is_odd():
            random.shuffle(record)
        return record

    def _path(self, field):
        """A field's path, in which some names keep their dots."""
        first, *rest = (field if self._is_odd() else field.removeprefix("@value.")).split(".")
        path = [first]
        for name in rest:
            path += [f"{path.pop()}.{name}" if self._random.random() < self._dots else name]
        return path

    def _reshaped(self, value):
        """An object on a path may be a list, JSON in a string, or a single value."""
        if not isinstance(value, Fields):
            return value
        value = Fields((name, self._reshaped(inner)) for name, inner in value)
        if self._is_odd():
            return self._random.choice([_as_text(value), [value], None, None, 7, "text"])
        names = dict(value)
        if self._uses_lists and names and all(str(name).isdigit() for name in names):
            return [names.get(str(at)) for at in range(1 + max(map(int, names)))]
        return value

    def _place(self, record, path, value):
        for name in path[:-1]:
            inner = dict(record).get(name)
            if not isinstance(inner, Fields) or self._is_odd(0.3):
                record.append((name, inner := Fields()))
            record = inner
        record.append((path[-1], value))

    def _array(self, field, size):
        size += self._is_odd(0.2)
        if self._packs or self._random.random() < 0.3:
            dtype = self._random.choice(_DTYPES)
            return np.array([self._random.randint(-5, 300) for _ in range(size)]).astype(dtype)
        return [self._value(field) for _ in range(size)]

    def _value(self, field):
        random, stream = self._random, self._stream
        if self._is_odd(0.3):
            return self._anything(1)
        if field in stream.where:
            kept = random.choice(stream.filters[field])
            return random.choice([kept] * 6 + [str(kept), "other", None])
        if field == stream.retract:
            return random.choice([True, False, None, 0, 1])
        if field == stream.time:
            return random.choice([1_700_000_000.5, 1_700_000_000_123, "2026-12-20T10:00:00Z"])
        if field in stream.number_fields:
            number = random.choice([random.randint(-200, 200), random.gauss(0, 9), 0.5, True])
            return str(number) if self._is_odd() else number
        key = random.randrange(10 ** random.randint(1, 12))
        key = random.choice([float(key), key % 2 == 0]) if self._is_odd() else key
        return f"user-{key}" if self._text_keys != self._is_odd() else key

    def _name(self):
        """Often a wanted name, or nearly one."""
        field = self._random.choice(self._fields)
        near = [field + "x", field + "\0", field[:-1], field[:-1] + "_", *field.split(".")]
        return self._random.choice([*near, "@key", "payload", "note", "", "é", "\ud800", 7])

    def _anything(self, depth):
        random = self._random
        match random.randrange(9 if depth else 6):
            case 0 | 1:
                return random.choice(_EDGES)
            case 2 | 3:
                return random.choice(_TEXTS)
            case 4:
                return random.choice(_ODDITIES)
            case 5:
                return math.ldexp(random.uniform(-1, 1), random.randint(-600, 600))
            case 6:
                return [self._anything(depth - 1) for _ in range(random.randrange(4))]
            case 7:
                names = [self._name() for _ in range(random.randrange(4))]
                return Fields((name, self._anything(depth - 1)) for name in names)
        nested = 1
        for _ in range(random.choice([3, 30, 31, 32, 33, 34, 70])):
            nested = [nested] if random.random() < 0.5 else Fields([("n", nested)])
        return nested
