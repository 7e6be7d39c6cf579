"""Messages that are read as a fetch is, but come from no broker."""

from collections.abc import Sequence

from kafka.record.default_records import DefaultRecordBatchBuilder

from sketchd.kafka.batches import scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log import Messages, Partition
from sketchd.log.messages import as_bytes


def as_fetched(partition: Partition, values: Sequence[bytes], time: int) -> Messages:
    """From a plain batch, and again from a compressed one, since other code reads that.

    Each message has the key "k", and a header of that name.
    """
    for codec in (DefaultRecordBatchBuilder.CODEC_NONE, DefaultRecordBatchBuilder.CODEC_GZIP):
        builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**31)
        for offset, value in enumerate(values):
            builder.append(offset, time, b"k", value, [("k", b"1")])
        data = as_bytes(builder.build())
        [messages] = Fetch.of(partition, 0, data, scan_batches(data), ()).unpack(2**30)
    return messages
