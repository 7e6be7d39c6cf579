"""Compiled checks of bytes that should be plain text, such as a message's key."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import BINARY, BINARY_NUMBER, MISSING, OTHER, TEXT
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.native import (
    EACH_BYTE,
    HIGH_BITS,
    Bytes,
    Ints,
    Mask,
    byte,
    fallback,
    first_marked,
    kernel,
    le64,
)


@fallback(lambda call: len(call.sizes))
@kernel
def text_cells(data: Bytes, starts: Ints, sizes: Ints) -> tuple[Bytes, Ints]:
    """The kinds and cells of byte ranges: TEXT if UTF-8, MISSING if of size -1, or else OTHER."""
    kinds, cells = np.empty(len(sizes), np.uint8), np.empty(len(sizes), np.int64)
    for i, size in enumerate(sizes):
        span = starts[i] << SPAN_BITS | size
        if size < 0:
            kinds[i], cells[i] = MISSING, 0
        elif size <= SPAN_MASK and is_utf8(data, span):
            kinds[i], cells[i] = TEXT, span
        else:
            kinds[i], cells[i] = OTHER, BINARY_NUMBER if size in (4, 8) else BINARY
    return kinds, cells


@fallback(lambda call: len(call.kinds))
@kernel
def has_controls(kinds: Bytes, cells: Ints, text: Bytes) -> Mask:
    """The TEXT cells that hold a NUL, or a control character other than a tab or a line end."""
    found = np.zeros(len(kinds), np.bool_)
    for i in range(len(kinds)):
        if kinds[i] == TEXT:
            at = cells[i] >> SPAN_BITS
            end = at + (cells[i] & SPAN_MASK)
            while at < end and not found[i]:
                if at + 8 <= len(text):  # Skip to the next byte below 32, eight at a time.
                    word = np.uint64(le64(text, at))
                    clean = first_marked((word - np.uint64(32) * EACH_BYTE) & ~word & HIGH_BITS)
                    at += clean
                    if clean == 8 or at >= end:
                        continue
                found[i] = byte(text, at) < 32 and byte(text, at) not in (9, 10, 13)
                at += 1
    return found
