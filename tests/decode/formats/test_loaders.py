import json
from datetime import date
from decimal import Decimal

import numpy as np
import pytest

import sketchd
from sketchd.api.registry import installed

ENTRY, READ = {"row": 1, "col": 2, "value": 3}, [("1", "2", 3)]


def test_json_behind_a_registry_prefix_or_a_byte_order_mark(stream_of):
    text = json.dumps(ENTRY).encode()
    block = json.dumps({**ENTRY, "value": [3]}).encode()
    entries = stream_of("json")
    assert entries(b"\0\0\0\1{" + text, b"\0\0\0\0\1" + block, b"\xef\xbb\xbf" + text) == [READ] * 3
    assert "not valid json" in entries.refusal(b"\0\0\0")


def test_json_escapes_in_names_and_keys(stream_of):
    message = rb'{"r\u006fw": "a\"\ud83d\ude00", "col": "\u0034\u0032", "value": 1}'
    updates = stream_of("json").updates(message, show=("row", "col_id"))
    assert updates == [('a"😀', 42)]


def test_csv_lines_follow_the_streams_fields(stream_of):
    lines = stream_of("csv")
    assert lines(
        b"1,2,3", b'row,col,value\r\n"a,\nb", 042 ,-1.5\r\n\r\n1,2,3\r', b"1,2,3\r1,2,3"
    ) == [
        READ,
        [("a,\nb", "042", -1.5), *READ],
        READ * 2,
    ]
    assert "a line has 2 cells, not the 3" in lines.refusal(b"1,2,3\n1,2")
    assert "'value' is missing" in lines.refusal(b"1,2,")
    assert "not valid csv" in lines.refusal(b'1,"2,3')
    assert "not valid csv" in lines.refusal(b"\xe9,2,3")


def test_the_message_key_takes_no_cell_of_a_csv_line(stream_of):
    assert stream_of("csv", 'row = "@key"').updates(b"2,3", keys=[b"1"]) == READ


def test_csv_as_a_german_export_writes_it(stream_of):
    lines = stream_of(
        "csv",
        'key = "Ort"\nvalue = "Preis"\nheader = ["Preis", "Notiz", "Ort"]\n'
        'delimiter = ";"\ndecimal = ","\nencoding = "cp1252"',
    )
    assert lines.updates("2,5;;Köln, 1.".encode("cp1252")) == [("Köln, 1.", "0", 2.5)]
    assert "expected a finite number" in lines.refusal(b"1.234;;Bonn")


@pytest.fixture
def plugin_installed(tmp_path, monkeypatch):
    """As pip would leave it: a module, and an entry point that names it."""
    (tmp_path / "query_format.py").write_text(
        "from urllib.parse import parse_qsl\n"
        "import sketchd\n"
        "@sketchd.hookimpl\n"
        "def register_formats():\n"
        "    return {'query': lambda data: dict(parse_qsl(data.decode(), strict_parsing=True))}\n"
    )
    (info := tmp_path / "query_format-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: query-format\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[sketchd]\nquery = query_format\n")
    monkeypatch.syspath_prepend(tmp_path)
    installed.cache_clear()
    yield
    installed.cache_clear()


def test_a_third_party_format(stream_of, plugin_installed):
    read, broken, unfit = stream_of("query")(b"row=1&col=2&value=3", b"row", b"row=1&col=2&value=x")
    assert read == READ and "not valid query: bad query field" in broken and "'x'" in unfit
    with pytest.raises(sketchd.ConfigError, match="Did you mean 'query'"):
        stream_of("querry")


def test_what_a_third_party_format_may_return(stream_of, monkeypatch):
    contents = {
        b"scalars": {"row": np.int16(1), "col": date(2026, 12, 20), "value": Decimal("2.5")},
        b"arrays": {"row": np.array(["a"]), "col": np.array([2], ">i4"), "value": np.ones(1)},
        b"object": {**ENTRY, "value": np.array([object()])},
        b"surrogate": {**ENTRY, "row": "\ud800"},
    }
    monkeypatch.setitem(installed().formats, "odd", contents.__getitem__)
    scalars, arrays, *refused = stream_of("odd")(*contents)
    assert (scalars, arrays) == ([("1", "2026-12-20", 2.5)], [("a", "2", 1)])
    assert ["is not a number or a string" in reason for reason in refused] == [True, True]
