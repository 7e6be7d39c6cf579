"""One job that runs every built-in method, and its data.

The data comes from plain arithmetic, so that it outlives any library's random generator.
"""

import json

import numpy as np

import sketchd
from sketchd.api.registry import installed
from sketchd.testing import assert_close

SIDE = 24
STREAMS = """
[streams.entries]
topic = "$topic.entries"
[streams.vector]
topic = "$topic.entries"
key = ["row", "col"]
[streams.rows]
topic = "$topic.rows"
whole = "rows"
[streams.columns]
topic = "$topic.rows"
row = "col"
col = "row"
whole = "columns"
"""


def value(i, j):
    return ((i * 7919 + j * 104729) ** 2 % 1009 - 504) * (1 + j % 5)


def key(i):
    return i if i % 3 == 0 else f"k{i}"


def entry_messages(half):
    """The first half overshoots every entry, and the second corrects it."""
    return [
        {"row": key(i), "col": key(j), "value": -i if half else value(i, j) + i}
        | {"t": 1_700_000_000 + half * SIDE + i, "site": j % 2}
        for i in range(SIDE)
        for j in range(SIDE)
    ]


def row_messages(half):
    cols = list(range(SIDE))
    return [
        {"row": key(i), "col": [key(j) for j in cols], "value": [value(i, j) for j in cols]}
        for i in range(half * SIDE, (half + 1) * SIDE)
    ]


def methods():
    """Each sketch's name, type and stream. One with a baseline needs windows, so it is left out."""
    for plugin, types in installed().plugins.items():
        for method, type_ in types.items():
            stream = next(s for s in ("entries", "vector", "rows", "columns") if s in type_.accepts)
            if type_.baseline is sketchd.Sketch.baseline:
                yield f"{plugin}-{method}", type_, stream


def config():
    tables = [
        f'[sketches.{name}]\nplugin = "{type_.plugin}"\nmethod = "{type_.method}"\n'
        f"input = {json.dumps([stream] * type_.arity[0])}\n"
        + "".join(f"{param} = {json.dumps(given)}\n" for param, given in type_.example.items())
        for name, type_, stream in methods()
    ]
    return STREAMS + "".join(tables)


def send(job, half):
    if not half:
        job.create_topic(3, f"{job.topic}.entries")
        job.create_topic(2, f"{job.topic}.rows")
    job.send(entry_messages(half), f"{job.topic}.entries")
    job.send(row_messages(half), f"{job.topic}.rows")


def notebook_result(type_, stream):
    """What the Python API gives for the finished matrix, with no engine involved."""
    height = SIDE if stream in ("entries", "vector") else 2 * SIDE
    matrix = np.array([[value(i, j) for j in range(SIDE)] for i in range(height)])
    names = [[key(i) for i in range(count)] for count in matrix.shape]
    if stream == "vector":
        matrix, names = matrix.ravel(), [[f"{i}|{j}" for i in names[0] for j in names[1]], None]
    elif stream == "columns":
        matrix, names = matrix.T, names[::-1]
    inputs = [stream] * type_.arity[0]
    sketch = sketchd.create(type_.plugin, type_.method, inputs=inputs, **type_.example)
    batches = [sketch.as_batch(matrix, *names, input=i) for i in range(len(inputs))]
    for batch in batches:
        sketch.add(batch)
    return sketchd.finish(sketch, *batches).result


def assert_same_result(actual, expected, name):
    """Equal to rounding. The signs of factors follow earlier estimates, so they may differ."""
    unsigned = [
        {
            k: np.abs(v) if k in ("u", "v") else v
            for k, v in result.items()
            if not (k == "top" and "u" in result)
        }
        for result in (actual, expected)
    ]
    assert_close(*unsigned, 1e-6, name)
