"""The limit for this client and broker: sketchd's own consumer, with no CRC check and no scan."""

from contextlib import closing

from benchmarks.throughput.peers.serving import serve
from sketchd.config import Kafka, Limits
from sketchd.kafka.batches import COUNT
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.log import Partition
from sketchd.run.tuning import tune_process


def read(reading):
    positions = {Partition(reading.topic, p): 0 for p in reading.partitions}
    connection = Connection(Kafka(bootstrap_servers=reading.address))
    with closing(KafkaLog(connection, Limits())) as kafka, closing(kafka.reader()) as reader:
        reader.assign(positions)
        while not reading.is_over:
            for fetches in reader.poll().values():
                for fetch in fetches:
                    positions[fetch.partition] = fetch.end
                    reading.advance(int(fetch.batches[:, COUNT].sum()))
    return {"positions": list(positions.values())}


if __name__ == "__main__":
    tune_process()
    serve(read)
