"""Messages that are read as a fetch is, but come from no broker."""

from collections.abc import Sequence

from kafka.record.default_records import DefaultRecordBatchBuilder

from sketchd.kafka.batches import scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log import Messages, Partition
from sketchd.log.messages import as_bytes


def as_fetched(partition: Partition, values: Sequence[bytes], time: int) -> Messages:
    """From one compressed batch. Each message has the key "k", and a header of that name."""
    gzip = DefaultRecordBatchBuilder.CODEC_GZIP
    builder = DefaultRecordBatchBuilder(2, gzip, False, -1, -1, -1, 2**31)
    for offset, value in enumerate(values):
        builder.append(offset, time, b"k", value, [("k", b"1")])
    data = as_bytes(builder.build())
    [messages] = Fetch.of(partition, 0, data, scan_batches(data), ()).unpack(2**30)
    return messages
