"""The topics, and their messages for use without a broker."""

import tempfile
from dataclasses import replace
from pathlib import Path
from threading import Event

from benchmarks.rig import MSGPACK, Topic
from benchmarks.rig.engine import write_config
from benchmarks.throughput.messages import changes, flows, orders
from sketchd import packing
from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.log import Messages, Partition

BLOCK = 10_000


def in_blocks(pool, _):
    narrow = {
        "row": pool.rows.astype("<i4"),
        "col": pool.cols.astype("<i4"),
        "value": pool.values.astype("<f4"),
    }
    for at in range(0, len(pool), BLOCK):
        yield packing.pack({name: column[at : at + BLOCK] for name, column in narrow.items()})


FLOWS = Topic("flows-json", "json", flows.flows, flows.encode, flows.STREAM)
CHANGES = Topic("debezium-json", "json", changes.changes, changes.encode, changes.STREAM)
#: The topics that the peers read too, with millions of records that last sketchd a few seconds.
_COMPARED = (
    (Topic("narrow-json", "json"), 60),
    (replace(MSGPACK, label="narrow-msgpack"), 80),
    (replace(FLOWS, round_seconds=5), 12),
    (replace(FLOWS, label="flows-avro", format="avro"), 24),
    (replace(FLOWS, label="flows-protobuf", format="protobuf"), 24),
    (replace(FLOWS, label="flows-zstd", codec="zstd"), 8),
    (replace(CHANGES, round_seconds=5), 5),
    (replace(CHANGES, label="debezium-avro", format="avro", round_seconds=5), 8),
    (Topic("orders-sql", "json", orders.orders, stream=orders.STREAM), 6),
)
#: Narrow msgpack, as other producers write it.
_VARIANTS = (
    (Topic("blocks", encode=in_blocks), 200),
    (Topic("lz4", codec="lz4"), 50),
    (Topic("batches-of-ten", batch=10), 24),
    (Topic("transactional", transactional=True), 30),
)
TOPICS = {topic.label: topic for topic, _ in _COMPARED + _VARIANTS}
MILLIONS = {topic.label: millions for topic, millions in _COMPARED + _VARIANTS}
COMPARED = [topic.label for topic, _ in _COMPARED]
NARROW = COMPARED[:2]


def sample(label, count=20_000, *, compiled=True):
    """A topic's decoder, and its first messages as one fetch: `decoder.decode(messages)`."""
    topic = replace(TOPICS[label], address="127.0.0.1:9092", name=label)
    records = [(at, 0, *message) for at, message in enumerate(topic.first(count))]
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(write_config(Path(folder), topic))
    decoder = Decoder(config, config.sketches["main"].views[0], Event(), compiled=compiled)
    return decoder, Messages.of(Partition(label, 0), 0, len(records), records)
