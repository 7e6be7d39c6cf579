"""`@key`, `@topic`, `@header.NAME` and `@value`."""

import struct

import pytest

from sketchd.kafka.sink import dead_letter
from sketchd.log import Messages, Partition

ONE = {"value": 1}


def test_headers_and_the_topic(stream):
    sales = stream('row = "@topic"\ncol = "@header.shop.id"\nwhere = { "@header.type" = "sale" }')
    sale = ("type", b"sale")
    headers = [
        [("type", b"view"), ("shop.id", "é".encode()), sale],
        [sale, ("type", b"view")],
        [],
        [sale, ("shop.id", None)],
        [sale, ("shop.id", b"\xff")],
    ]
    *read, null, binary = sales(*[ONE] * 5, headers=headers, topic="eu")
    assert read == [[("eu", "é", 1)], [], []]
    assert "'@header.shop.id' is missing" in null and "not UTF-8" in binary
    assert sales.stats.present == {"@header.type": 4}


def test_keys_as_java_writes_them(stream):
    keys = [struct.pack(">q", n) for n in (200, -1, 65)]
    longs = stream('key = "@key"\nkey_format = "long"')
    assert longs(ONE, ONE, ONE, keys=keys, show=["row"]) == [[("200",)], [("-1",)], [("65",)]]
    assert not longs.stats.suspects
    assert "4 bytes, not the 8 of a Java long; it may be 'int'" in longs.refusal(
        ONE, keys=[bytes(4)]
    )

    plain = stream('key = "@key"')
    refused, _, garbled, text = plain(*[ONE] * 4, keys=[*keys, b"a\tb"])
    assert "key_format" in refused and len(garbled) == len(text) == 1
    assert [("key_format" in said, n) for said, n in plain.stats.suspects.items()] == [(True, 1)]


def test_a_key_in_a_format_of_its_own(stream_of):
    whole = stream_of("msgpack", 'key = "@key"\nkey_format = "json"')
    keys = [b'"a"', b'{"schema": null, "payload": 7}']
    assert whole(ONE, ONE, keys=keys, show=["row"]) == [[("a",)], [("7",)]]
    field = stream_of("long", 'key = "@key.ids.0"')
    assert field.updates(struct.pack(">q", 9), keys=[b'{"ids": ["x"]}']) == [("x", "0", 9)]


def test_bare_values(stream_of):
    words = stream_of("string", 'key = "@value"\nvalue = 1')
    assert words("é".encode(), b"", None, show=["row"]) == [[("é",)], [("",)], []]
    assert "not UTF-8" in words.refusal(b"\xff")
    readings = stream_of("json", 'key = "@topic"\nvalue = "@value"')
    verdicts = readings(b"21.5", b'"3"', b"[1, 2]", b"4\n5\n", show=["value"])
    assert verdicts == [[(21.5,)], [(3,)], [(1,), (2,)], [(4,), (5,)]]
    assert "not valid json" in readings.refusal(b"2026-03-04")
    assert stream_of("string", 'key = "k"\nvalue = "n"').updates(b'{"k": 1, "n": 2}') == [
        ("1", "0", 2)
    ]


def test_rows_named_by_place_differ_between_topics(stream):
    rows = stream('topic = ["eu", "us"]\ncolumns = ["value"]')
    assert rows.updates(ONE, topic="eu", show=["row"]) == [("eu:0:0:0",)]
    assert stream('topic = ["eu"]\ncolumns = ["value"]').updates(ONE, show=["row"]) == [("0:0:0",)]


def test_metadata_beside_a_query(stream_of):
    query = 'fields = { n = "DOUBLE" }\nsql = "SELECT 2 * n AS value FROM messages"'
    doubled = stream_of("json", f'{query}\nrow = "@key"\ncol = "@header.h"')
    assert doubled.updates({"n": 2}, keys=[b"k"], headers=[[("h", b"x")]]) == [("k", "x", 4)]


def test_a_dead_letter_has_its_own_headers_first_and_fits_its_room():
    headers = [("trace", b"\xff"), ("huge", bytes(900)), ("null", None)]
    messages = Messages.of(Partition("t", 0), 0, 1, [(0, 0, bytes(2000), b"key", headers)])
    assert messages.headers(0) == headers
    letter = dead_letter("s", messages.reject(0, "bad"), 1000)
    assert letter["headers"][:3] == [("trace", b"\xff"), ("null", b""), ("reason", b"bad")]
    assert letter["headers"][-2:] == [("truncated_from", b"2000"), ("dropped_headers", b"1")]
    assert dict(letter["headers"])["null_headers"] == b'["null"]'
    assert 900 < len(letter["value"]) < 1000 - 13


@pytest.mark.parametrize(("format", "other"), [("long", "double"), ("double", "long")])
def test_a_long_and_a_double_are_not_silently_mistaken(stream_of, format, other):
    sent = {
        "long": [struct.pack(">q", n) for n in (3, 10**12, 0)],
        "double": [struct.pack(">d", x) for x in (0.01, -9e9, 0)],
    }
    stream = stream_of(format, 'key = "@topic"')
    stream(*sent[format], struct.pack(">q", 1_772_618_700 * 10**9), struct.pack(">q", -5))
    assert not stream.stats.suspects
    stream(*sent[other])
    assert [(f'format = "{other}"' in s, n) for s, n in stream.stats.suspects.items()] == [
        (True, 2)
    ]


def test_java_floats(stream_of):
    stream = stream_of("float", 'key = "@topic"')
    assert stream.updates(struct.pack(">f", -3.5)) == [("t", "0", -3.5)]
    assert not stream.stats.suspects
    stream(struct.pack(">i", 7))
    assert 'format = "int"' in next(iter(stream.stats.suspects))
