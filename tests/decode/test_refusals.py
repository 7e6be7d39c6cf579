import json
import math
import subprocess
import sys

import msgpack
import pytest

GOOD, READ = {"row": 1, "col": 2, "value": 3}, [("1", "2", 3)]
BAD_VALUES = [None, "", "three", "NaN", "-inf", "1e101", "1_000", "0x10", 1.0001e100, {}]
BAD_KEYS = [None, 1.5, 2.0**54, {"a": 1}, "k" * 4097, "é" * 2049]


def nested(format, depth):
    """A good message, with lists inside an unread field down to `depth` levels in all."""
    if format == "json":
        return b'{"row":1,"col":2,"value":3,"x":%s}' % (b"[" * (depth - 1) + b"]" * (depth - 1))
    return msgpack.packb({**GOOD, "x": None})[:-1] + b"\x91" * (depth - 1) + b"\1"


@pytest.mark.parametrize(("field", "misfits"), [("value", BAD_VALUES), ("col", BAD_KEYS)])
def test_one_misfit_refuses_its_whole_message_and_no_other(stream, field, misfits):
    entries = stream()
    for misfit in misfits:
        bad, block = {**GOOD, field: misfit}, {**GOOD, field: [1, misfit, 2]}
        first, *refused, last = entries(GOOD, bad, [GOOD, bad, GOOD], block, GOOD)
        assert first == last == READ
        assert [reason.partition(" is ")[0] for reason in refused] == [f"field {field!r}"] * 3


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_numbers_must_be_finite(stream_of, value):
    message = [GOOD, {**GOOD, "value": value}]
    assert "expected a finite number of at most 1e+100" in stream_of("msgpack").refusal(message)
    assert "not valid json" in stream_of("json").refusal(message)


def test_the_limits_themselves_are_allowed(stream):
    message = {"row": "é" * 2048, "col": "", "value": -1e100}
    assert stream().updates(message) == [tuple(message.values())]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "the message is empty"),
        (b"\xc1\xff", "not valid"),
        (7, "expected an object with the fields ['row', 'col', 'value']"),
        ([GOOD, [GOOD]], "expected an object"),
        ({"row": 1, "value": 3}, "field 'col' is missing"),
        ({"row": [1, 2], "col": [1], "value": 3}, "of one length, not {'row': 2, 'col': 1}"),
        ({"row": [[1]], "col": 1, "value": 3}, "field 'row' is not a number or a string"),
    ],
)
def test_the_reason_names_the_cause(stream, message, reason):
    assert reason in stream().refusal(message)


def test_a_message_in_the_other_format_is_refused(stream_of):
    assert "`format` may be wrong" in stream_of("msgpack").refusal(json.dumps(GOOD).encode())
    assert "not valid json" in stream_of("json").refusal(msgpack.packb(GOOD))


@pytest.mark.parametrize(
    ("header", "size"),
    [(["<f8", [2]], 15), (["<f8", [3]], 16), ([">f8", [2]], 16), (["|O", [2]], 16),
     (["<f8", [1, 2]], 16), (["<f8", []], 8), (["<f8", [2**62]], 8), ("<f8", 8)],
)  # fmt: skip
def test_a_bad_packed_array(stream_of, header, size):
    array = msgpack.ExtType(1, msgpack.packb(header) + bytes(size))
    reason = stream_of("msgpack").refusal({**GOOD, "value": array})
    assert "not valid msgpack" in reason or "must be flat" in reason


def test_the_size_limit(stream):
    small = stream("", '[limits]\nmessage_bytes = "1kB"')
    fits, over = small({**GOOD, "x": "y" * 900}, {**GOOD, "x": "y" * 1000})
    assert fits == READ and "over limits.message_bytes = 1000" in over


@pytest.mark.parametrize(("format", "limit"), [("json", 128), ("msgpack", 1024)])
def test_the_nesting_limit_does_not_depend_on_the_callers_stack(stream_of, format, limit):
    entries = stream_of(format)

    def decode(frames):
        if frames:
            return decode(frames - 1)
        return entries(*(nested(format, depth) for depth in (limit, limit + 1, 700, 10**5)))

    shallow = decode(0)
    assert shallow[0] == READ
    assert shallow[1] == shallow[3] == f"not valid {format}: it nests deeper than {limit} levels"
    assert decode(600) == shallow


BOMBS = """
import resource, struct
import numpy as np
from benchmarks.fuzz import batches
from benchmarks.fuzz.decoding import Decoding
from sketchd.packing import pack

def cap(room):
    size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (size + room, resource.RLIM_INFINITY))

def refusal(decoding, value):
    return decoding.decode([value]).rejections[0].reason

def bomb(name, size):
    number, encode = batches.CODECS[name]
    return bytes(batches.Batch(0, 1, 1, encode(bytes(2**20)) * size, number))

names = [f"c{i}" for i in range(1000)]
entries, wide = Decoding('format = "msgpack"'), Decoding(f'format = "msgpack"\\ncolumns = {names}')
pairs, wide_json = Decoding('format = "msgpack"\\nkey = ["a", "b"]'), Decoding(f"columns = {names}")
good, ones = pack({"row": 1, "col": 2, "value": 3}), np.ones(900_000, np.int8)
entries.decode([good, b"?"]), pairs.decode([pack({"a": "a", "b": 1, "value": 1})])
batches.unpack(bomb("zstd", 1))
cap(2**31)

print(refusal(entries, b"\\xdd\\xff\\xff\\xff\\xff"))
print(refusal(entries, (b"\\xdd" + struct.pack(">I", 900_000)) * 1000 + bytes(900_000)))
print(refusal(wide, pack({**dict.fromkeys(names, 1), "c0": ones})))
print(refusal(pairs, pack({"a": "k" * 4000, "b": ones, "value": 1})))
print(refusal(wide_json, b"[" + b"{}," * 300_000 + b"{}]"))
for name in ("gzip", "lz4", "zstd"):
    print(batches.unpack(bomb(name, 4096), max_bytes=2**27)[1][0].reason)
entries.decode([b"\\xdc\\xff\\xff" + good * 0xFFFF])
print(len(entries.decode([good] * 20_000)), "updates after a long list")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_small_messages_that_claim_gigabytes_are_refused_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", BOMBS], capture_output=True, text=True)
    assert done.returncode == 0 and "MemoryError" not in done.stdout, done.stdout + done.stderr
    expected = ["not valid msgpack"] * 2 + ["expands to over 16,777,216 values"] * 3
    expected += ["limits.decompressed_bytes = 134217728"] * 3 + ["20000 updates after"]
    for line, words in zip(done.stdout.splitlines(), expected, strict=True):
        assert words in line
