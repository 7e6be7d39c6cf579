"""The same records give the same totals from a file, and from the topic that it was sent to."""

import datetime as dt
import json
import math
import threading
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sketchd import service
from sketchd.config import load_config
from sketchd.files.job_config import load_for_files
from sketchd.upload import upload
from tests.jobs import Collected

SKETCH = '\n[sketches.top]\nplugin = "sparse_recovery"\n'
PLAIN = 'key = "k"\nvalue = "v"\n'
UNNEST = 'sql = "SELECT i.k, i.v * rate AS v FROM messages, UNNEST(items) AS t(i)"\n' + PLAIN
FIELDS = 'fields = { rate = "DOUBLE", items = "STRUCT(k VARCHAR, v DOUBLE)[]" }\n'
ITEMS = [[{"k": "a", "v": 1}, {"k": "b", "v": 2}], [], [{"k": "a", "v": 4}]]
DECIMAL = {
    "field": "v",
    "name": "org.apache.kafka.connect.data.Decimal",
    "parameters": {"scale": 1},
}
WRAPPED = json.dumps({"schema": {"fields": [DECIMAL]}, "payload": {"k": "w", "v": "Dw=="}}).encode()

# For each: the stream, the file, and then the totals and the count of rejected records.
CASES = {
    "odd JSON": (
        PLAIN + "defaults = { v = 100 }",
        b'{"k": "a", "v": 1, "x": NaN}\n{"k": "a", "v": 2, "x": "\xe9"}\n{"k": "\xe9", "v": 4}\n'
        b'{"k": "b", "v": 8} {"k": "b", "v": 16}\n"{\\"k\\": 7.0, \\"v\\": true}"\n{"k": "c"}\0\n'
        b'{"k": "c", "v": NaN}\n[{"k": 7, "v": [1, 2]}]\n{"k": 1%s, "v": 3}\n'
        % (b"0" * 20)
        + WRAPPED,
        ({"a": 3, "b": 24, "7": 4, "c": 100, "1" + "0" * 20: 3, "w": 1.5}, 2),
    ),
    "CSV": (
        'key = ["id", "log.path", "city"]\nvalue = "ok"\nwhere = { status = [500, 502.5] }\n'
        'defaults = { city = "none", ok = 10 }',
        b'id;status;ok;log\n7.0;500,0;TRUE;{"path": "/a"}\n7;502,5;;{"path": "/a"}\n'
        b'7;200;1;{"path": "/a"}\n8;500;1;{"path"\ntorn\n',
        ({"7|/a|none": 11}, 2),
    ),
    "bare values": ('key = "@value"\nvalue = 1', b'"a"\n7\n"a"\n{}\n', ({"a": 2, "7": 1}, 1)),
    "lists": ('key = "@value.0"\nvalue = "@value.1"', b'["a", 2]\n["a", 3]\n', ({"a": 5}, 0)),
    "Parquet": (
        'key = "shop.tags.name"\nvalue = "v"\ntime = "t"\ndefaults = { v = 100 }',
        {
            "shop": pa.array(
                [{"tags": [("name", name)]} for name in (b"a", b"a", b"b", b"\xff")],
                pa.struct([("tags", pa.map_(pa.string(), pa.binary()))]),
            ),
            "v": [1.5, None, math.nan, 1.0],
            "t": [dt.datetime(2026, 3, 4)] * 4,
        },
        ({"a": 101.5}, 2),
    ),
    "SQL on Parquet": (
        FIELDS + UNNEST,
        {"items": ITEMS, "rate": [Decimal("1.5"), None, Decimal(2)]},
        ({"a": 9.5, "b": 3}, 0),
    ),
    "SQL on CSV": (
        FIELDS + UNNEST,
        "\n".join(["rate;items", *(f"1,5;{json.dumps(items)}" for items in ITEMS)]).encode(),
        ({"a": 7.5, "b": 3}, 0),
    ),
    "small messages": (
        PLAIN + "[limits]\nmessage_bytes = 40",
        b'{"k": "a", "v": 1}\n' * 5,
        ({"a": 5}, 0),
    ),
}


def write(path, content):
    if isinstance(content, dict):
        pq.write_table(pa.table(content), path)
    else:
        path.write_bytes(content)
    return path


def outcome(estimates):
    last = estimates.last()
    return {item["key"]: item["value"] for item in last["result"]["items"]}, last["rejected"]


def on_file(folder, stream, content):
    (folder / "job.toml").write_text(f"[streams.s]\n{stream}{SKETCH}")
    paths, estimates = {"s": write(folder / "data", content)}, Collected()
    config = load_for_files(folder / "job.toml", paths)
    service.run_on_files(config, paths, threading.Event(), [estimates])
    return outcome(estimates)


@pytest.mark.parametrize("case", CASES)
def test_a_run_on_the_file(tmp_path, case):
    stream, content, expected = CASES[case]
    assert on_file(tmp_path, stream, content) == expected


@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_a_run_on_the_topics_that_the_files_were_sent_to(job, format):
    cases = {f"s{number}": CASES[case] for number, case in enumerate(CASES)}
    small = cases.pop(f"s{len(CASES) - 1}")  # Its limit would apply to all.
    for some in (cases, {"small": small}):
        job.configure(
            "".join(
                f'[sketches.{name}]\nplugin = "sparse_recovery"\ninput = "{name}"\n'
                f'[streams.{name}]\ntopic = "$topic.{name}"\nformat = "{format}"\n{stream}\n'
                for name, (stream, _, _) in some.items()
            )
        )
        for name, (_, content, _) in some.items():
            upload(load_config(job.path), name, write(job.folder / name, content), 1, 500)
        estimates = job.run_to_end()
        found = {name: outcome(Collected([estimates.last(name)])) for name in some}
        assert found == {name: expected for name, (_, _, expected) in some.items()}


def test_a_query_takes_the_types_of_parquet(tmp_path):
    _, content, expected = CASES["SQL on Parquet"]
    assert on_file(tmp_path, UNNEST, content | {"unread": [dt.timedelta(1)] * 3}) == expected


def test_defaults_stand_for_what_only_kafka_has(tmp_path):
    stream = (
        'key = ["@topic", "@key", "@header.h", "@value"]\nvalue = 1\nformat = "string"\n'
        'defaults = { "@topic" = "t", "@key" = "k", "@header.h" = "h" }'
    )
    assert on_file(tmp_path, stream, b"a,b\n{\na,b") == ({"t|k|h|a,b": 2, "t|k|h|{": 1}, 0)
