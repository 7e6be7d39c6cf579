"""A kafka-python loop that only decodes each message, and sums the values to prove it."""

from contextlib import closing

import msgspec
from kafka import KafkaConsumer, TopicPartition

from benchmarks.throughput.peers.osnap import Update
from benchmarks.throughput.peers.serving import serve


def read(reading):
    decode = getattr(msgspec, reading.format).Decoder(Update).decode
    partitions, total = [TopicPartition(reading.topic, p) for p in reading.partitions], 0.0
    consumer = KafkaConsumer(
        bootstrap_servers=reading.address,
        auto_offset_reset="earliest",
        check_crcs=True,
        max_poll_records=2000,
        metrics_enabled=False,
    )
    with closing(consumer):
        consumer.assign(partitions)
        while not reading.is_over:
            for records in consumer.poll(1000).values():
                for record in records:
                    total += decode(record.value).value
                reading.advance(len(records))
        return {"positions": [consumer.position(p) for p in partitions], "sum": total}


if __name__ == "__main__":
    serve(read)
