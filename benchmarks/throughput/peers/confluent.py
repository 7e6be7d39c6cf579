"""confluent-kafka's batch consume, one msgspec call for each batch, and the sketch in NumPy."""

import gc
from contextlib import closing

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, TopicPartition

from benchmarks.throughput.peers.osnap import Osnap, Update
from benchmarks.throughput.peers.serving import serve

BATCH = 10_000
SETTINGS = {
    "group.id": "bench-confluent",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "check.crcs": True,
    # By default librdkafka rests for a second whenever its queue is full.
    "fetch.queue.backoff.ms": 5,
}


def batch_decoder(format):
    """Messages laid end to end decode faster than they do one by one."""
    if format == "json":
        lines = msgspec.json.Decoder(Update).decode_lines
        return lambda values: lines(b"\n".join(values))
    array = msgspec.msgpack.Decoder(list[Update]).decode
    return lambda values: array(b"\xdd" + len(values).to_bytes(4) + b"".join(values))


def read(reading):
    decode, sketch = batch_decoder(reading.format), Osnap(*reading.seeds)
    partitions = [TopicPartition(reading.topic, p, OFFSET_BEGINNING) for p in reading.partitions]
    with closing(Consumer({"bootstrap.servers": reading.address, **SETTINGS})) as consumer:
        consumer.assign(partitions)
        while not reading.is_over:
            updates = decode(list(map(Message.value, consumer.consume(BATCH, 0.1))))
            sketch.add_updates(updates)
            reading.advance(len(updates))
        positions = [max(0, p.offset) for p in consumer.position(partitions)]
    return {"positions": positions, "core": sketch.core.tolist()}


if __name__ == "__main__":
    gc.disable()  # The loop makes no cycles, and looking for them would only slow it.
    serve(read)
