"""Compiled reading of change events, and of Connect's wrapper, against the library path."""

import base64
import json
from random import Random

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import compare_records
from sketchd.decode.formats.debezium import PLACEHOLDER
from sketchd.decode.formats.envelopes import DECIMAL

MESSAGES = 120
_ROW = 'row = ["id", "name"]\ncolumns = ["price", "size.x"]\ntime = "at"\n'
STREAMS = [
    _ROW,
    _ROW + 'cdc = "debezium"',
    _ROW + 'cdc = "debezium"\nlatest = "id"',
    _ROW + 'cdc = "debezium"\ntime_unit = "ms"\nwhere = { kind = 1 }\ndefaults = { price = 0 }',
]
_TIMES = ["Date", "Timestamp", "MicroTimestamp", "NanoTimestamp", "ZonedTimestamp", "IsoDate"]
_ODD = [None, 5, "text", [], [1, 2], {}, {"x": 1}, True, PLACEHOLDER]
_ODD += [base64.b64encode(PLACEHOLDER.encode()).decode(), {"scale": 1, "value": "AQ=="}]


def check(seed):
    random, stream = Random(seed), STREAMS[seed % len(STREAMS)]
    is_cdc, odd = "cdc" in stream, random.choice([0.005, 0.05])
    schemas = [_schema(random, is_cdc) for _ in range(random.choice([0, 1, 2]))]
    separators, values = random.choice([(",", ":"), (", ", ": ")]), []
    for _ in range(MESSAGES):
        content = event(random, _row(random), _row(random)) if is_cdc else _row(random)
        content = _with_oddities(random, content, odd)
        content = [content] * random.choice([1, 2]) if random.random() < odd else content
        if schemas and random.random() > odd:
            content = {"schema": random.choice(schemas), "payload": content}
        value = json.dumps(content, separators=separators).encode()
        values.append(mutated(random, value) if random.random() < 0.15 else value)
    values[random.randrange(MESSAGES)] = None
    keys = random.choices([b'{"id":1}', b"", None], [30, 1, 1], k=MESSAGES)
    return compare_records(random, stream, "", values, keys)


def event(random, before, after):
    op, lsn = random.choices("cudrtm", [5, 5, 5, 3, 0.3, 0.3])[0], random.randrange(1, 2**40)
    source = {"db": "shop", "table": "sales", "ts_ms": 1_700_000_000_000 + lsn % 9}
    if random.random() < 0.7:
        sequence = json.dumps([random.choice([None, str(lsn // 2)]), str(lsn)])
        source |= {"connector": "postgresql", "sequence": sequence, "lsn": lsn}
    else:
        source |= {"connector": "mysql", "file": "binlog.000012", "pos": lsn % 999, "row": 0}
    source["snapshot"] = random.choice(["true", "last", True]) if op == "r" else "false"
    before, after = before if op in "ud" else None, after if op in "cur" else None
    return {"before": before, "after": after, "source": source, "op": op}


def _row(random):
    unscaled = random.choice([1, -1, 100]) * random.getrandbits(random.choice([0, 7, 20, 50, 70]))
    price = base64.b64encode(unscaled.to_bytes(unscaled.bit_length() // 8 + 1, signed=True))
    return {
        "id": random.randrange(99),
        "name": random.choice(["ann", "é😀", 'a "b"', None]),
        "price": random.choice([price.decode(), price.decode(), 2.5, None]),
        "size": {"x": random.random()},
        "at": random.choice(
            [random.getrandbits(random.choice([14, 41, 51, 61])), -5, "2026-01-02Z"]
        ),
        "kind": random.randrange(2),
    }


def _schema(random, is_cdc):
    decimal = {"type": "bytes", "name": DECIMAL, "parameters": {"scale": random.choice("0279")}}
    columns = [
        {"field": "id", "type": "int32"},
        {"field": "price", **random.choice([decimal, decimal, {"type": "double"}])},
        {"field": "size", "type": "struct", "fields": [{"field": "x", "type": "double"}]},
        {"field": "at", "type": "int64", "name": f"io.debezium.time.{random.choice(_TIMES)}"},
    ]
    images = [{"field": name, "type": "struct", "fields": columns} for name in ("before", "after")]
    return _with_oddities(
        random, {"type": "struct", "fields": images if is_cdc else columns}, 0.005
    )


def _with_oddities(random, value, share):
    """A share of the values is replaced, a share of the names left out, and a share given a dot."""
    if random.random() < share:
        return random.choice(_ODD)
    if isinstance(value, list):
        return [_with_oddities(random, item, share) for item in value]
    if not isinstance(value, dict):
        return value
    kept = [item for item in value.items() if random.random() > share]
    if random.random() < share:
        kept.append((random.choice(["after.id", "size.x", "source.lsn", "payload"]), 3))
    return {name: _with_oddities(random, inner, share) for name, inner in kept}
