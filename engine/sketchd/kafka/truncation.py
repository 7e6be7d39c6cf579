"""Finds out whether partitions still hold what was last read from them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from kafka import errors
from kafka.protocol.consumer import FetchRequest, OffsetForLeaderEpochRequest

from sketchd.kafka import seam
from sketchd.kafka.batches import MAGIC, scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log import LastRead, LastReads, Messages, Offsets, Partition
from sketchd.log.messages import OFFSET, as_bytes

_READ_COMMITTED = 1
#: The last version of a fetch that names its topics.
_FETCH_VERSION = 12


class TruncationCheck:
    """Asks the partitions' leaders. Errors are kafka-python's, for the caller to retry.

    Args:
        admin: The client whose connections it uses.
        max_bytes: The most that a record batch may decompress to.
    """

    def __init__(self, admin: Any, max_bytes: int) -> None:
        self._admin, self._max_bytes = admin, max_bytes

    def find(self, last_reads: Mapping[Partition, LastRead]) -> Offsets:
        """For each partition that was truncated, the first offset that is known to have changed."""
        ends = self.epoch_ends({partition: read.epoch for partition, read in last_reads.items()})
        changed = [
            (partition, end if end >= 0 else min(read.start, read.end - 1))
            for partition, read in last_reads.items()
            if (end := ends.get(partition, read.end)) < read.end
        ]
        intact = set()
        ranges = {p: range(read.start, read.end) for p, read in last_reads.items()}
        # A message that is simply absent proves nothing: compaction and retention do that.
        for fetch, messages in self._read(ranges):
            partition, read = messages.partition, last_reads[messages.partition]
            if read.checksum is not None and fetch.hides(read.start):
                changed.append((partition, read.start))
            for index, offset in enumerate(messages.table[:2, OFFSET].tolist()):
                if (offset, messages.checksum(index)) == (read.start, read.checksum):
                    intact.add(partition)
                else:
                    changed.append((partition, offset))
        for partition, read in last_reads.items():
            if read.truncated_at is not None and partition not in intact:
                changed.append((partition, read.truncated_at))
        return dict(sorted(changed, reverse=True))

    def last_before(self, offsets: Offsets) -> LastReads:
        """As if the log had just been read up to these offsets."""
        pieces = self._read({p: range(end - 1, end) for p, end in offsets.items() if end})
        return {p: read for _, messages in pieces for p, read in messages.last_read.items()}

    def epoch_ends(self, epochs: Mapping[Partition, int]) -> Offsets:
        """The offset after each leader epoch's last (KIP-320), or -1 if the leader never had it."""
        Wanted = OffsetForLeaderEpochRequest.OffsetForLeaderTopic.OffsetForLeaderPartition
        wanted = {
            p: Wanted(partition=p.number, current_leader_epoch=-1, leader_epoch=epoch)
            for p, epoch in epochs.items()
            if epoch >= 0
        }
        try:
            responses = self._ask_leaders(
                wanted, lambda topics: OffsetForLeaderEpochRequest(replica_id=-1, topics=topics)
            )
        except errors.IncompatibleBrokerVersion:  # Not every service that speaks Kafka has epochs.
            return {}
        ends = {}
        for topic in (topic for response in responses for topic in response.topics):
            for answer in topic.partitions:
                partition = Partition(topic.topic, answer.partition)
                _raise_for(answer.error_code, partition)
                ends[partition] = answer.end_offset
        return ends

    def _read(self, ranges: Mapping[Partition, range]) -> Iterator[tuple[Fetch, Messages]]:
        """As much of each range as the log holds now."""
        left = {partition: offsets for partition, offsets in ranges.items() if offsets}
        # A response may have no room for some partitions, but it always serves one.
        while fetches := list(self._fetch({p: offsets.start for p, offsets in left.items()})):
            for fetch in fetches:
                end = left.pop(fetch.partition).stop
                for messages in fetch.unpack(self._max_bytes):
                    if messages.start < end:
                        yield fetch, messages.between(messages.start, end)
                if fetch.start < fetch.end < end:
                    left[fetch.partition] = range(fetch.end, end)

    def _fetch(self, offsets: Offsets) -> Iterator[Fetch]:
        Wanted = FetchRequest.FetchTopic.FetchPartition
        wanted = {
            p: Wanted(partition=p.number, fetch_offset=offset, partition_max_bytes=2**16)
            for p, offset in offsets.items()
        }

        def request(topics: Any) -> Any:
            return FetchRequest(
                max_wait_ms=0,
                min_bytes=0,
                max_bytes=2**24,
                isolation_level=_READ_COMMITTED,
                topics=topics,
                max_version=_FETCH_VERSION,
            )

        for topic in (t for answer in self._ask_leaders(wanted, request) for t in answer.responses):
            for answer in topic.partitions:
                partition = Partition(topic.topic, answer.partition_index)
                if answer.error_code == errors.OffsetOutOfRangeError.errno:
                    continue
                _raise_for(answer.error_code, partition)
                data = as_bytes(answer.records or b"")
                if len(batches := scan_batches(data)) and (batches[:, MAGIC] == 2).all():
                    aborted = answer.aborted_transactions or ()
                    yield Fetch.of(partition, offsets[partition], data, batches, aborted)

    def _ask_leaders(
        self, wanted: Mapping[Partition, Any], request: Callable[[Any], Any]
    ) -> list[Any]:
        """One request to each leader, made from the entries of the partitions that it leads."""
        by_leader: dict[int, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        leaders = self._leaders({partition.topic for partition in wanted}) if wanted else {}
        for partition, entry in wanted.items():
            if leaders.get(partition, -1) < 0:
                raise errors.LeaderNotAvailableError(str(partition))
            by_leader[leaders[partition]][partition.topic].append(entry)
        requests = [(request(list(topics.items())), node) for node, topics in by_leader.items()]
        return seam.send(self._admin, requests)

    def _leaders(self, topics: Iterable[str]) -> dict[Partition, int]:
        return {
            Partition(topic["name"], partition["partition_index"]): partition["leader_id"]
            for topic in self._admin.describe_topics(list(topics))
            for partition in topic["partitions"]
        }


def _raise_for(code: int, partition: Partition) -> None:
    if code:
        raise errors.for_code(code)(partition.topic)
