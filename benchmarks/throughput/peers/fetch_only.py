"""The limit for this client and broker: sketchd's own consumer, with no CRC check and no scan.

It does not decompress either. Since it can pass through a topic in a moment, it goes round again.
"""

from contextlib import closing
from itertools import chain

from benchmarks.throughput.peers.serving import serve
from sketchd.config import Kafka, Limits
from sketchd.kafka.batches import COUNT
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.log import Partition
from sketchd.run.tuning import tune_process


def read(reading):
    start = {Partition(reading.topic, p): 0 for p in reading.partitions}
    fetched = dict(start)
    connection = Connection(Kafka(bootstrap_servers=reading.address))
    with (
        closing(KafkaLog(connection, Limits())) as kafka,
        # Or the broker would hold the fetch that is sent ahead at the end of each pass.
        closing(kafka.reader(fetch_max_wait_ms=1)) as reader,
    ):
        reader.assign(start)
        while not reading.is_late:
            fetches = list(chain.from_iterable(reader.poll().values()))
            for fetch in fetches:
                fetched[fetch.partition] += fetch.end - fetch.start
                reading.advance(int(fetch.batches[:, COUNT].sum()))
            if fetches and reading.count % reading.total == 0:
                reader.seek(start)
    return {"positions": list(fetched.values())}


if __name__ == "__main__":
    tune_process()
    serve(read)
