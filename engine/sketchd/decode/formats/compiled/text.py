"""Compiled checks of bytes that should be plain text, such as a message's key."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import BINARY, BINARY_NUMBER, MISSING, OTHER, TEXT
from sketchd.decode.formats.compiled.trie import is_utf8
from sketchd.native import Bytes, Ints, Mask, byte, kernel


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


@kernel
def has_controls(kinds: Bytes, cells: Ints, text: Bytes) -> Mask:
    """The TEXT cells that hold a NUL, or a control character other than a tab or a line end."""
    found = np.zeros(len(kinds), np.bool_)
    for i in range(len(kinds)):
        if kinds[i] == TEXT:
            start, is_binary = cells[i] >> SPAN_BITS, False
            for at in range(start, start + (cells[i] & SPAN_MASK)):
                char = byte(text, at)
                is_binary |= (char < 32) & (char != 9) & (char != 10) & (char != 13)
            found[i] = is_binary
    return found
