"""One partition's share of a fetch response, from bytes to `Messages`."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any, Self

import cramjam
import numpy as np

from sketchd.errors import SketchdError
from sketchd.kafka import batches as b
from sketchd.kafka.crc import HAS_INSTRUCTION, checksums
from sketchd.log.messages import OFFSET, Messages, Rejection, as_bytes
from sketchd.log.offsets import Partition
from sketchd.native import Bytes, Ints

#: Batches are decompressed together up to about this much, before and after.
_PART_BYTES, _PIECE_BYTES = 2**20, 32 * 2**20
_IN_PLACE = np.zeros((0, 2), np.int64)
_XERIAL = b"\x82SNAPPY\0"


@dataclass(frozen=True, eq=False)
class Fetch:
    """Whole record batches, read from offset `start`, which may lie inside the first."""

    partition: Partition
    start: int
    data: Bytes
    batches: Ints
    aborted: Ints

    @classmethod
    def of(
        cls, partition: Partition, start: int, data: Bytes, batches: Ints, aborted: Iterable[Any]
    ) -> Self:
        """`aborted` are the response's aborted transactions."""
        firsts = [(txn.producer_id, txn.first_offset) for txn in aborted]
        return cls(partition, start, data, batches, np.array(firsts, np.int64).reshape(-1, 2))

    @property
    def leader_epoch(self) -> int:
        return int(self.batches[-1, b.EPOCH])

    @property
    def end(self) -> int:
        return max(self.start, int(self.batches[-1, b.NEXT]))

    def hides(self, offset: int) -> bool:
        """Whether the offset is a transaction marker's, or lies in an aborted batch."""
        batches = self.batches
        hidden = batches[~b.committed(batches, self.aborted) & (batches[:, b.COUNT] > 0)]
        return bool(((hidden[:, b.BASE] <= offset) & (offset < hidden[:, b.NEXT])).any())

    def unpack(self, max_bytes: int) -> Iterator[Messages]:
        """The committed records. A batch that decompresses past `max_bytes` is rejected."""
        return chain(*self.parts(max_bytes))

    def parts(self, max_bytes: int) -> list[Iterator[Messages]]:
        """What `unpack` gives, in parts that can be decompressed side by side."""
        batches = self.batches
        is_wanted = b.committed(batches, self.aborted) & (batches[:, b.NEXT] > self.start)
        wanted = batches if is_wanted.all() else batches[is_wanted]
        is_compressed = (wanted[:, b.FLAGS] & b.CODEC_BITS).any()
        if HAS_INSTRUCTION and not is_compressed:
            table, is_sound = b.check_and_scan(self.data, wanted)
            if is_sound:
                if wanted is not batches:
                    self._check(batches[~is_wanted])
                return [iter([self._messages(self.start, self.end, self.data, table)])]
        self._check(batches)
        cuts = 1 + np.flatnonzero(np.diff(wanted[:, b.START] // _PART_BYTES * is_compressed))
        offsets = pairwise([self.start, *wanted[cuts, b.BASE].tolist(), self.end])
        return [
            self._open(part, start, end, max_bytes)
            for part, (start, end) in zip(np.split(wanted, cuts), offsets, strict=True)
        ]

    def _check(self, batches: Ints) -> None:
        sums = checksums(self.data, batches[:, b.START] + b.CHECKED_FROM, batches[:, b.END].copy())
        if len(corrupt := batches[sums != batches[:, b.CRC]]):
            raise SketchdError(
                f"{self.partition}: the batch at offset {corrupt[0, b.BASE]} fails its CRC check. "
                "Start sketchd again; if it recurs, the broker's copy is damaged."
            )

    def _open(self, batches: Ints, start: int, end: int, max_bytes: int) -> Iterator[Messages]:
        """Halves the batches until they open together, or a bad one stands alone."""
        try:
            data, table = self._records(batches, max_bytes)
        except ValueError as error:
            if len(batches) == 1:
                rejected = self._rejected(batches[0], start, end, str(error))
                yield replace(rejected, epochs=self._epochs)
                return
        else:
            yield self._messages(start, end, data, table)
            return
        half = len(batches) // 2
        middle = int(batches[half, b.BASE])
        yield from self._open(batches[:half], start, middle, max_bytes)
        yield from self._open(batches[half:], middle, end, max_bytes)

    @property
    def _epochs(self) -> Ints:
        return self.batches[:, b.NEXT : b.EPOCH + 1]

    def _messages(self, start: int, end: int, data: Bytes, table: Ints) -> Messages:
        table = table[bisect_left(table[:, OFFSET], start) :]
        return Messages(
            self.partition, start, end, data, table, has_headers=True, epochs=self._epochs
        )

    def _records(self, batches: Ints, max_bytes: int) -> tuple[Bytes, Ints]:
        data, regions = self.data, _IN_PLACE
        if (batches[:, b.FLAGS] & b.CODEC_BITS).any():
            if len(batches) > 1:
                max_bytes = min(max_bytes, _PIECE_BYTES)
            data, regions = _decompress(data, batches, max_bytes)
        table, well_formed = b.scan_records(data, batches, regions)
        if not well_formed:
            raise ValueError("its records are malformed")
        return data, table

    def _rejected(self, batch: Ints, start: int, end: int, reason: str) -> Messages:
        rejection = Rejection(
            self.partition,
            max(start, int(batch[b.BASE])),
            f"a record batch of {batch[b.COUNT]} messages cannot be opened: {reason}",
            self.data[batch[b.START] : batch[b.END]].tobytes(),
            messages=int(batch[b.COUNT]),
        )
        return Messages.of(self.partition, start, end, [], unreadable=[rejection])


def _decompress(data: Bytes, batches: Ints, max_bytes: int) -> tuple[Bytes, Ints]:
    """All the batches' records in one buffer, and each codec's region of it."""
    codecs = batches[:, b.FLAGS] & b.CODEC_BITS
    if codecs.max() >= len(_CODECS):
        raise ValueError("its compression codec is unknown")
    likely = 8 * int((batches[:, b.END] - batches[:, b.START]).sum()) + 2**16
    for room in sorted({min(likely, max_bytes), max_bytes}):
        out, regions, at = np.empty(room, np.uint8), np.zeros((len(_CODECS), 2), np.int64), 0
        try:
            for codec in np.flatnonzero(np.bincount(codecs)):
                size = _CODECS[codec](data, batches[codecs == codec], out[at:])
                regions[codec], at = (at, at + size), at + size
        except (cramjam.DecompressionError, ValueError):
            continue
        return as_bytes(out[:at].data), regions
    raise ValueError(f"it is damaged, or larger than limits.decompressed_bytes = {max_bytes}")


def _framed(decompress_into: Callable[..., int]) -> Callable[[Bytes, Ints, Bytes], int]:
    """These formats read frames laid end to end as one stream, so one call serves every batch."""
    return lambda data, batches, out: decompress_into(b.gather_payloads(data, batches), out)


def _copy_into(source: Bytes, out: Bytes) -> int:
    out[: len(source)] = source
    return len(source)


def _snappy(data: Bytes, batches: Ints, out: Bytes) -> int:
    size = 0
    for start, end in batches[:, [b.START, b.END]].tolist():
        for block in _snappy_blocks(data.data[start + b.HEADER_SIZE : end]):
            size += cramjam.snappy.decompress_raw_into(block, out.data[size:])
    return size


def _snappy_blocks(payload: memoryview) -> Iterator[memoryview]:
    """Java producers frame their blocks as Xerial's library does; librdkafka sends a bare one."""
    if payload[: len(_XERIAL)] != _XERIAL:
        yield payload
        return
    at = 16
    while at < len(payload):
        end = at + 4 + int.from_bytes(payload[at : at + 4])
        yield payload[at + 4 : end]
        at = end


_CODECS = (
    _framed(_copy_into),
    _framed(cramjam.gzip.decompress_into),
    _snappy,
    _framed(cramjam.lz4.decompress_into),
    _framed(cramjam.zstd.decompress_into),
)
