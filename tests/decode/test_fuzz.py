"""A few seeds of each fuzzer. `python -m benchmarks.fuzz` runs many more."""

import json
import math
import signal
import subprocess
import sys
from collections import Counter

import msgpack
import numpy as np
import pytest

from benchmarks.fuzz import (
    avro,
    batches,
    change_events,
    leniency,
    literals,
    parsers,
    primitives,
    protobuf,
)
from benchmarks.fuzz.decoding import Decoding
from sketchd import packing

ENCODERS = {"json": lambda m: json.dumps(m, ensure_ascii=False).encode(), "msgpack": msgpack.packb}
ENTRY = {"row": 1, "col": 2, "value": 3}


@pytest.mark.parametrize("format", ENCODERS)
def test_compiled_parsers_agree_with_the_libraries(format):
    seen = sum((parsers.check(format, seed) for seed in range(22)), Counter())
    assert seen["compiled"] > seen["messages"] / 4 and seen["refused"] > seen["messages"] / 10


@pytest.mark.parametrize("format", ENCODERS)
def test_flaws_refuse_a_message_only_in_fields_that_are_read(format):
    seen = sum((leniency.check(format, seed) for seed in range(2)), Counter())
    assert seen["messages"] / 4 < seen["refused"] < 3 * seen["messages"] / 4


@pytest.mark.parametrize("target", [avro, protobuf, change_events], ids=lambda m: m.__name__[16:])
def test_parsers_that_follow_a_schema_agree_with_the_libraries(target):
    seen = sum(map(target.check, range(24)), Counter())
    assert seen["compiled"] > seen["messages"] / 5 and seen["refused"] > seen["messages"] / 20


def test_bare_values_and_keys_agree_with_struct():
    seen = sum(map(primitives.check, range(4)), Counter())
    assert seen["messages"] / 10 < seen["refused"] < 9 * seen["messages"] / 10


def test_numbers_agree_with_python():
    seen = sum(map(literals.check_numbers, range(5)), Counter())
    assert seen["compiled"] > seen["numbers"] / 2 and seen["refused"] > 1000


def test_times_agree_with_python():
    seen = sum(map(literals.check_times, range(5)), Counter())
    assert seen["times"] / 4 < seen["refused"] < 3 * seen["times"] / 4


def test_the_batch_scan_agrees_with_kafka_python():
    seen = sum(map(batches.check, range(20)), Counter())
    assert min(seen["aborted"], seen["refused"], seen["bad CRCs"]) > 100
    assert seen["damaged"] - seen["refused"] > 20 and seen["records"] > 2000


@pytest.mark.parametrize("positions", [(0, -1), (1, 1), (0, 2)])
def test_a_batch_whose_offsets_are_out_of_order_is_refused(positions):
    payload = batches.records_of([(position, 0, None, b"v", []) for position in positions])
    records, (rejection,), end = batches.unpack(bytes(batches.Batch(0, 2, 2, payload)))
    assert (records, rejection.messages, end) == ([], 2, 2)


@pytest.mark.parametrize(("at_end", "stray"), [(True, 3), (False, -1)])
def test_a_stray_read_would_be_fatal(at_end, stray):
    script = f"""
import ctypes
from benchmarks.fuzz.damage import guarded
data = guarded(b"abc", at_end={at_end})
print(ctypes.string_at(data.ctypes.data, 3), flush=True)
ctypes.string_at(data.ctypes.data + {stray}, 2)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "b'abc'\n" and -done.returncode in (signal.SIGSEGV, signal.SIGBUS)


@pytest.mark.parametrize("format", ENCODERS)
@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ("", ENTRY),
        ("", [ENTRY] * 500),
        ("", {"value": -0.1234567890123456, "col": "Zürich", "row": 2**62}),
        ("", {"row": 'a "b"\n', "col": "c\\d", "value": 1}),
        ("", {"row": "7", "col": "10.0.0.1", "value": "1.5e3"}),
        ("", {"note": 'a "b"\n', **ENTRY, "tags": [1, {"x": None}], "on": True, "big": 1e30}),
        ('key = ["a.b", "a.c.d"]\nvalue = 1', {"a": {"b": 1, "c": {"d": "x"}}}),
        ('key = "@key"\nvalue = 1', ENTRY),
        ('columns = ["x", "y"]', {"x": 1, "y": 2.5}),
        ('whole = "rows"\nretract = "undo"', [{**ENTRY, "undo": True}] * 3),
        ('where = { kind = "a" }', [{**ENTRY, "kind": "a"}, {"kind": "b"}]),
        ("", {**ENTRY, "a": math.nan, "b": [math.inf, -math.inf]}),
        ("", {"row": 7.0, "col": True, "value": False}),
        ('key = "v.1.k"\nvalue = "v.0"', {"v": [2, {"k": "a"}, 9]}),
        ('key = "a.b.c.d"\nvalue = "@value.n"', {"a": {"b.c": {"d": 1}}, "n": 2}),
        ('key = "@topic"\nvalue = "a.b"\ndefaults = { a.b = 1 }', {"a": None}),
        ('defaults = { value = 1, col = "none" }', {"row": 1, "payload": "x", "schema": 1}),
        ('where = { kind = ["a", "b"] }', [{**ENTRY, "kind": "a"}, ENTRY]),
        ('time = "at"', {**ENTRY, "at": "2026-12-20T10:00:00.123+01:00"}),
    ],
)
def test_common_shapes_never_reach_the_library(format, stream, message):
    values, keys = [ENCODERS[format](message)] * 3, [b"k"] * 3
    values += [b"\0\0\0\0\1" + values[0] if format == "json" else values[0], None]
    counts = []
    for compiled in (True, False):
        decoding = Decoding(f'format = "{format}"\n{stream}', compiled=compiled)
        updates = decoding.decode(values, [*keys, b"k", b"k"])
        assert set(updates.owners) == {0, 1, 2, 3} and not updates.rejections
        counts.append(decoding.by_library)
    assert counts == [0, 4]


@pytest.mark.parametrize("size", [1, 200, 70_000])
@pytest.mark.parametrize("dtype", ["<i4", "<u4", "<i8", "<f4", "<f8"])
def test_packed_blocks_never_reach_the_library(dtype, size):
    values = np.random.default_rng(0).uniform(0 if "u" in dtype else -99, 99, size).astype(dtype)
    block = packing.pack({"row": np.arange(size) - 5, "col": 7, "value": values})
    decoding = Decoding('format = "msgpack"')
    updates = decoding.decode([block, msgpack.packb(ENTRY), block])
    assert decoding.by_library == 0
    assert updates.owners.tolist() == [0] * size + [1] + [2] * size
    assert updates.batch.rows.ids.tolist() == [*range(-5, size - 5), 1, *range(-5, size - 5)]
    assert updates.batch.cols.ids.tolist() == [7] * size + [2] + [7] * size
    assert updates.batch.values.tolist() == [*values.tolist(), 3, *values.tolist()]


def test_a_message_key_that_a_block_repeats_counts_against_the_limit():
    block = packing.pack({"value": np.ones(200_000, "<f4")})
    updates = Decoding('format = "msgpack"\nkey = "@key"').decode([block], [b"k" * 1000])
    assert len(updates) == 0 and "split it" in updates.rejections[0].reason
