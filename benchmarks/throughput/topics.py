"""The topics: the same updates, written in the ways that real producers write them."""

import json
from functools import cache

import numpy as np

from benchmarks.rig import MSGPACK, Topic, ratings
from benchmarks.rig.topics import records
from sketchd import packing

BLOCK = 10_000


def in_blocks(columns, _):
    rows, cols, values = columns
    narrow = {"row": rows.astype("<i4"), "col": cols.astype("<i4"), "value": values.astype("<f4")}
    for at in range(0, len(rows), BLOCK):
        yield packing.pack({name: column[at : at + BLOCK] for name, column in narrow.items()})


@cache
def named_ratings():
    rows, cols, values = ratings()
    return [f"user-{row:06}" for row in rows], [f"film-{col:06}" for col in cols], values


def loosely(columns, _):
    """With spaces and three more fields, from four producers that each have their own order."""
    rng = np.random.default_rng(0)
    fields = ["row", "col", "value", "time", "source", "verified"]
    orders = [rng.permutation(fields).tolist() for _ in range(4)]
    for i, (record, order) in enumerate(
        zip(records(columns), rng.integers(0, 4, len(columns[0])), strict=True)
    ):
        record |= {"time": 1_700_000_000_000 + i, "source": "web", "verified": i % 3 == 0}
        yield json.dumps({field: record[field] for field in orders[order]}).encode()


TOPICS = {
    topic.label: topic
    for topic in (
        MSGPACK,
        Topic("json", "json"),
        Topic("blocks", encode=in_blocks),
        Topic("text-keys", pool=named_ratings),
        Topic("lz4", codec="lz4"),
        Topic("zstd", codec="zstd"),
        Topic("batches-of-ten", batch=10),
        Topic("transactional", transactional=True),
        Topic("loose-json", "json", encode=loosely),
    )
}
#: The topics that every reader reads. The rest are held against sketchd's own rate on these.
COMMON = ("msgpack", "json")
#: These go by so fast that a steady rate takes a longer topic.
LONGER = {"msgpack": 2, "json": 2, "lz4": 2, "transactional": 1.5, "blocks": 6}
