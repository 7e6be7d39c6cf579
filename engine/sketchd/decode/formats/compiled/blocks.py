"""The compiled reader of packed arrays, which `sketchd.packing` defines, and of blocks of them."""

import numpy as np

from sketchd.decode.columns import BAD, FLOAT, INT, PACKED, TEXT
from sketchd.decode.formats.compiled.trie import Workspace
from sketchd.native import Bytes, Ints, be16, be32, byte, le32, le64, leaf, routine
from sketchd.packing import ARRAY

# The fixed bytes of an array's header, [dtype, [length]]. A PACKED cell is the header's position.
_PAIR_AND_TEXT, _LIST_OF_ONE, _HEAD = 0x92A3, 0x91, 6
_I4, _U4, _I8, _F4, _F8 = (int.from_bytes(t) for t in (b"i4", b"u4", b"i8", b"f4", b"f8"))


@leaf
def _contents(data: Bytes, header: int) -> tuple[int, int, int]:
    """An array's type, its length (-1 for an unusual header), and where its numbers start."""
    dtype, at = be16(data, header + 3), header + _HEAD
    tag = byte(data, at)
    if tag == 0xCC:
        return dtype, byte(data, at + 1), at + 2
    if tag == 0xCD:
        return dtype, be16(data, at + 1), at + 3
    if tag == 0xCE:
        return dtype, be32(data, at + 1), at + 5
    return dtype, tag if tag < 0x80 else -1, at + 1


@leaf
def packed_array(data: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """A flat array of a common type: PACKED, its cell, and where it ends. Anything else is BAD."""
    if at + 6 > end or not 0xC7 <= byte(data, at) <= 0xC9:
        return BAD, 0, at
    width = 1 << byte(data, at) - 0xC7
    header = at + width + 2
    after = header + (be32(data, at + 1) >> 32 - 8 * width)
    if not header + _HEAD + 5 <= after <= end or byte(data, header - 1) != ARRAY:
        return BAD, 0, at
    dtype, length, start = _contents(data, header)
    is_sound = (
        be16(data, header) == _PAIR_AND_TEXT
        and byte(data, header + 2) == ord("<")
        and byte(data, header + 5) == _LIST_OF_ONE
        and dtype in (_I4, _U4, _I8, _F4, _F8)
        and length > 0
        and start + length * (dtype & 0xF) == after
    )
    return PACKED if is_sound else BAD, header, after


@routine
def spread(data: Bytes, work: Workspace, record: int) -> tuple[bool, int]:
    """Expand a block into a record for each position. Returns success and the next free record."""
    length, has_text = 0, False
    for slot in range(len(work.kinds)):
        has_text |= work.kinds[slot, record] == TEXT
        if work.kinds[slot, record] == PACKED:
            found = _contents(data, work.cells[slot, record])[1]
            length = found if length in (0, found) else -1
    if length == 0:
        return True, record + 1
    if length < 0 or has_text:  # Only the library counts repeated text against MAX_CELLS.
        return False, record + 1
    if record + length >= work.kinds.shape[1]:
        return False, work.kinds.shape[1]
    for slot in range(len(work.kinds)):
        kinds, cells = work.kinds[slot, record:][:length], work.cells[slot, record:][:length]
        kind, cell = np.int64(kinds[0]), cells[0]
        if kind == PACKED:
            kind = _widen(data, cell, cells)  # type: ignore[assignment]
        else:
            cells[:] = cell
        kinds[:] = kind
    return True, record + length


@leaf
def _widen(data: Bytes, header: int, cells: Ints) -> int:
    """Fill cells from an array, and return their kind."""
    dtype, _, at = _contents(data, header)
    if dtype == _I4:
        for i in range(len(cells)):
            cells[i] = np.int32(le32(data, at + 4 * i))
    elif dtype == _U4:
        for i in range(len(cells)):
            cells[i] = le32(data, at + 4 * i)
    elif dtype == _F4:
        for i in range(len(cells)):
            cells[i] = np.float64(np.uint32(le32(data, at + 4 * i)).view(np.float32)).view(np.int64)
    else:
        for i in range(len(cells)):
            cells[i] = le64(data, at + 8 * i)
    return FLOAT if dtype in (_F4, _F8) else INT
