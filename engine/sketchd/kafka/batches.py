"""Compiled scans of Kafka's record batch format (magic 2). They check every bound."""

import numpy as np

from sketchd.kafka.crc import three_checksums
from sketchd.log.messages import KEY_AT, KEY_SIZE, OFFSET, TIME, VALUE_AT, VALUE_SIZE, WIDTH
from sketchd.log.varints import read_varint
from sketchd.native import (
    Bytes,
    Ints,
    Mask,
    be16,
    be32,
    be64,
    byte,
    fallback,
    kernel,
    prefetch,
    routine,
)

#: The columns of a table of batches. START and END are byte positions; NEXT follows its offsets.
START, END, BASE, NEXT, EPOCH, MAGIC, CRC, FLAGS, FIRST_TIME, MAX_TIME, PRODUCER, COUNT = range(12)
CODEC_BITS, APPEND_TIME, TRANSACTIONAL, CONTROL = 0x07, 0x08, 0x10, 0x20
#: The byte positions, within a batch, from which its CRC runs and its records do.
CHECKED_FROM, HEADER_SIZE = 21, 61
_SMALLEST_RECORD = 7
#: Bytes are prefetched this far ahead of a scan.
_AHEAD = 4096


@fallback(lambda call: len(call.data) // 200)
@kernel
def scan_batches(data: Bytes) -> Ints:
    """A row for each whole batch; a fetch may end inside one. An older format has MAGIC alone."""
    count = at = 0
    while at + 17 <= len(data) and 5 <= be32(data, at + 8) <= len(data) - at - 12:
        count, at = count + 1, at + 12 + be32(data, at + 8)
    batches, at = np.zeros((count, 12), np.int64), 0
    for batch in batches:
        end = at + 12 + be32(data, at + 8)
        if end - at >= HEADER_SIZE and byte(data, at + 16) == 2:
            batch[START], batch[END], batch[MAGIC] = at, end, 2
            batch[BASE], batch[EPOCH] = be64(data, at), np.int32(be32(data, at + 12))
            batch[CRC], batch[FLAGS] = be32(data, at + 17), be16(data, at + 21)
            batch[NEXT] = batch[BASE] + be32(data, at + 23) + 1
            batch[FIRST_TIME], batch[MAX_TIME] = be64(data, at + 27), be64(data, at + 35)
            batch[PRODUCER], batch[COUNT] = be64(data, at + 43), be32(data, at + 57)
        at = end
    return batches


@fallback(lambda call: len(call.aborted) * len(call.batches) // 10)
@kernel
def committed(batches: Ints, aborted: Ints) -> Mask:
    """The batches that hold committed records. `aborted` has rows of (producer, first offset)."""
    keep: Mask = (batches[:, FLAGS] & CONTROL == 0) & (batches[:, COUNT] > 0)
    ends = batches[:, NEXT].copy()
    for producer, first in aborted:
        for i in range(np.searchsorted(ends, first, side="right"), len(batches)):
            if batches[i, PRODUCER] == producer and batches[i, FLAGS] & TRANSACTIONAL:
                if batches[i, FLAGS] & CONTROL:  # The marker that ends this transaction.
                    break
                keep[i] = False
    return keep


@fallback(lambda call: len(call.data) // 50)
@kernel
def gather_payloads(data: Bytes, batches: Ints) -> Bytes:
    """The batches' records, compressed or not, end to end."""
    sizes = batches[:, END] - batches[:, START] - HEADER_SIZE
    out, at = np.empty(sizes.sum(), np.uint8), 0
    for i in range(len(batches)):
        target, source = out[at : at + sizes[i]], data[batches[i, START] + HEADER_SIZE :]
        for j in range(len(target)):
            target[j] = source[j]
        at += sizes[i]
    return out


@fallback(lambda call: len(call.data) // 20)
@kernel
def scan_records(data: Bytes, batches: Ints, regions: Ints) -> tuple[Ints, bool]:
    """A row of `Messages.table` for each record, and whether all were well formed.

    With no `regions`, records lie within their batches. Otherwise row c is the (start, end) of
    the decompressed records of all batches with codec c, one batch after another.
    """
    table, row = _new_table(data, batches), 0 * len(batches)
    for batch in batches:
        at, limit = batch[START] + HEADER_SIZE, batch[END]
        if len(regions):
            at, limit = regions[batch[FLAGS] & CODEC_BITS, 0], regions[batch[FLAGS] & CODEC_BITS, 1]
        at, row = _scan_batch(data, batch, at, limit, table, row, True), row + batch[COUNT]
        if at < 0 or not (len(regions) or at == limit):
            return table, False
        if len(regions):
            regions[batch[FLAGS] & CODEC_BITS, 0] = at
    for i in range(len(regions)):
        if regions[i, 0] != regions[i, 1]:
            return table, False
    return table, True


@fallback(lambda call: len(call.data) // 200, lambda *_: (None, False))
@kernel
def check_and_scan(data: Bytes, batches: Ints) -> tuple[Ints, bool]:
    """`scan_records` for batches that are not compressed, false too if a CRC is wrong.

    Each batch is scanned while the check has it in the processor's cache. Needs `HAS_INSTRUCTION`.
    """
    table, row, last = _new_table(data, batches), 0 * len(batches), len(batches) - 1
    for i in range(0, len(batches), 3):
        x, y, z = batches[i], batches[min(i + 1, last)], batches[min(i + 2, last)]
        starts = x[START] + CHECKED_FROM, y[START] + CHECKED_FROM, z[START] + CHECKED_FROM
        if three_checksums(data, starts, (x[END], y[END], z[END])) != (x[CRC], y[CRC], z[CRC]):
            return table, False
        for batch in batches[i : i + 3]:
            at, end = batch[START] + HEADER_SIZE, batch[END]
            if _scan_batch(data, batch, at, end, table, row, False) != end:
                return table, False
            row += batch[COUNT]
    return table, True


@kernel
def _new_table(data: Bytes, batches: Ints) -> Ints:
    """It has no rows if the batches claim more records than could fit."""
    total = 0
    for i in range(len(batches)):  # Loops compile in a fraction of the time of `sum` and `all`.
        total += batches[i, COUNT]
    return np.empty((total if total <= len(data) // _SMALLEST_RECORD else 0, WIDTH), np.int64)


@routine
def _scan_batch(
    data: Bytes, batch: Ints, at: int, limit: int, table: Ints, first: int, is_cold: bool
) -> int:
    """Fill rows from `first` on. Returns where the records end, or -1 if they are malformed."""
    if first + batch[COUNT] > len(table):
        return -1
    base, first_time, last_time = batch[BASE], batch[FIRST_TIME], batch[MAX_TIME]
    previous, offsets, has_one_time = -1, batch[NEXT] - base, batch[FLAGS] & APPEND_TIME
    for row in range(np.uint64(first), np.uint64(first + batch[COUNT])):
        size, at = read_varint(data, at, limit)
        if not 0 < size <= limit - at:
            return -1
        end = at + size
        if is_cold:  # Each record is found from the one before, so cache misses would add up.
            for ahead in range(at + _AHEAD, end + _AHEAD, 64):
                prefetch(data, ahead)
        elapsed, at = read_varint(data, at + 1, end)
        position, at = read_varint(data, at, end)
        key_size, key_at = read_varint(data, at, end)
        if not (-1 <= key_size <= end - key_at and previous < position < offsets):
            return -1
        value_size, value_at = read_varint(data, key_at + max(key_size, 0), end)
        if value_at > end or not -1 <= value_size <= end - value_at:
            return -1
        table[row, OFFSET] = base + position
        table[row, TIME] = last_time if has_one_time else first_time + elapsed
        table[row, VALUE_AT], table[row, VALUE_SIZE] = value_at, value_size
        table[row, KEY_AT], table[row, KEY_SIZE] = key_at, key_size
        previous, at = position, end
    return at
