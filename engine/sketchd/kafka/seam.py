"""The one place that reaches inside kafka-python.

The library keeps doing all the protocol work. Only where it would make an object of each record,
`poll()` yields a `Fetch` of raw batches instead. Tests hold it against the ordinary `poll()`.
"""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchd.kafka.batches import EPOCH, MAGIC, scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log.messages import as_bytes
from sketchd.log.offsets import Partition

log = logging.getLogger(__name__)


def install(consumer: Any) -> bool:
    """Make this consumer yield `Fetch` objects. False, with a warning, if the seam is missing."""
    try:
        from kafka.record.memory_records import MemoryRecords

        base = consumer._fetcher.PartitionRecords
        _ = base._unpack_records, base._maybe_skip_record, base.drain, MemoryRecords._buffer
    except (ImportError, AttributeError):
        log.warning("this kafka-python lacks the seam for the compiled reader; reading is slower")
        return False

    class RawRecords(base):  # type: ignore[misc, valid-type]
        def _maybe_skip_record(self, record: Any) -> bool:
            return not isinstance(record, Fetch) and super()._maybe_skip_record(record)

        def _unpack_records(self, partition: Any, records: Any, *rest: Any) -> Iterator[Any]:
            data = as_bytes(records._buffer)
            batches = scan_batches(data)
            if not len(batches) or (batches[:, MAGIC] != 2).any():
                yield from super()._unpack_records(partition, records, *rest)
                return
            aborted = [(txn.producer_id, txn.first_offset) for txn in self.aborted_transactions]
            fetch = Fetch(
                Partition(*partition),
                self.fetch_offset,
                data,
                batches,
                np.array(aborted, np.int64).reshape(-1, 2),
            )
            self.bytes_read, self.leader_epoch = len(data), int(batches[-1, EPOCH])
            self.next_fetch_offset = fetch.end
            yield fetch
            self.drain()

    consumer._fetcher.PartitionRecords = RawRecords
    return True
