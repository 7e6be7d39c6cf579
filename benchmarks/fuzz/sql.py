"""A query's compiled JSON reader against the library, on typed, mistyped and damaged messages."""

import json
from collections import Counter
from random import Random

from benchmarks.fuzz.damage import mutated
from benchmarks.fuzz.decoding import Decoding

# The first two values of each type are the commonest, and plainly fit it.
_INTEGERS = [0, 7, -1, 127, 128, 255, 7.0, -0.0, 2**31, 2**53 + 1, 2**63 - 1, 2**63, 1e15, 1e17]
_FLOATS = [0.5, -2.25, 2.7, 1e-7, 0.1 + 0.2, 999.99, 1e38, 1e39, 1e300, 12345678901234.56]
_TEXTS = ["tea", "Zürich", "", 'a "b"\n\\', "😀", "\u0000", "7", "2.5", "true", "[1]", '{"n":1}']
_TIMES = [
    *("2026-03-04", "2026-02-28", "1969-12-31T23:59:59.9999999", "2026-03-04 10:05:00"),
    *("2026-03-04T10:05:00Z", "2026-03-04T10:05:00.123456789+02:00", "2026-03-04T10:05:00.5-09:30"),
]
_UUIDS = ["0f8fad5b-d9cb-469f-a165-70867728950e", "0F8FAD5B-D9CB-469F-A165-70867728950E"]
_SCALARS = {
    **dict.fromkeys(("TINYINT", "UTINYINT", "INTEGER", "BIGINT", "UBIGINT", "HUGEINT"), _INTEGERS),
    **dict.fromkeys(("FLOAT", "DOUBLE", "DECIMAL(5,2)", "DECIMAL(30,7)"), _FLOATS + _INTEGERS[:4]),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMPTZ"), _TIMES[::-1]),
    "DATE": _TIMES,
    "VARCHAR": [*_TEXTS, 42],
    "BOOLEAN": [True, False],
    "UUID": _UUIDS,
    "ENUM('tea', '7')": ["tea", "7"],
}
_ANYTHING = [
    *(_INTEGERS + _FLOATS + _TEXTS + _TIMES),
    *(
        None,
        True,
        float("nan"),
        "\ud800",
        [],
        {},
        [[1], {"a": None}],
        {"scale": 1, "value": "AQ=="},
    ),
]


def _type(random, depth):
    """A type's SQL, and a function that draws a value of it."""
    shape = random.choice(["scalar", "list", "struct", "map"]) if depth else "scalar"
    if shape == "scalar":
        sql = random.choice(list(_SCALARS))
        return sql, lambda: random.choice(_SCALARS[sql][: 2 if random.random() < 0.7 else None])
    (first, draw), (second, draw_second) = (_typed(random, depth - 1) for _ in range(2))
    if shape == "struct":
        return f'STRUCT(a {first}, "é" {second})', lambda: {"é": draw_second(), "z": 1, "a": draw()}
    if shape == "list":
        return f"{first}[]", lambda: [draw() for _ in range(random.randrange(4))]
    return f"MAP(VARCHAR, {first})", lambda: {k: draw() for k in random.sample(_TEXTS, 2)}


def _typed(random, depth):
    sql, draw = _type(random, depth)
    return sql, lambda: random.choice(_ANYTHING) if random.random() < 0.04 else draw()


def _message(random, draws):
    record = {name: draw() for name, draw in draws.items() if random.random() < 0.9}
    record["other"] = random.choice([*_ANYTHING, *[{"a": ["b", 1.5]}] * 50])
    if random.random() < 0.03:
        record = {"schema": None, "payload": record}
    text = json.dumps(record, ensure_ascii=random.random() < 0.5, indent=random.choice([None, 1]))
    if random.random() < 0.05:  # A name that comes twice.
        text = text.replace('"other"', '"x"').replace('"z"', '"a"').replace('"tea":', '"7":')
    data = random.choice([b""] * 9 + [b"\0\0\0\0\7"]) + text.encode(errors="surrogatepass")
    return mutated(random, data) if random.random() < 0.3 else data


def check(seed):
    random = Random(seed)
    types = {name: _typed(random, 2) for name in ("x", "y")}
    fields = "".join(f"fields.{name} = '''{sql} '''\n" for name, (sql, _) in types.items())
    sql = "SELECT CAST(to_json([to_json(x), to_json(y)]) AS VARCHAR) AS row FROM messages"
    stream = f'{fields}sql = "{sql}"\nkey = "row"\nvalue = 1'
    values = [_message(random, {n: draw for n, (_, draw) in types.items()}) for _ in range(500)]

    compiled = Decoding(stream)
    verdicts = compiled.verdicts(values, at_end=seed % 2 == 0)
    expected = Decoding(stream, compiled=False).verdicts(values)
    for value, verdict, wanted in zip(values, verdicts, expected, strict=True):
        assert verdict == wanted, (fields, value, verdict, wanted)
    refused = sum(isinstance(verdict, str) for verdict in verdicts)
    return Counter(
        messages=len(values), compiled=len(values) - compiled.by_library, refused=refused
    )
