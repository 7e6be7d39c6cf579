"""The wanted field names, laid out for the compiled parsers to look up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import BAD, MAP, MISSING
from sketchd.native import HIGH_BITS, Bytes, Ints, byte, le64, leaf

#: The columns of an entry: the object it is in, its name, where its value goes, the object it
#: opens, and the last item in which it was seen.
NODE, HEAD, NAME_AT, NAME_SIZE, SLOT, CHILD, SEEN = range(7)
ROOT, IGNORED = 0, -1
#: Deeper messages go to the library.
MAX_DEPTH = 32
#: A message with more values than this makes no template.
MAX_VALUES = 255


class Workspace(NamedTuple):
    """What a parser reads from and writes to, besides the messages."""

    entries: Ints
    names: Bytes
    stack: Ints
    #: The start, end and slot of each single value in the message; the last row counts them.
    values: Ints
    kinds: Bytes
    cells: Ints
    #: False where the message key is a field: the library counts its repeats against the limits.
    takes_blocks: bool


def build_trie(fields: Sequence[str]) -> tuple[Ints, Bytes]:
    """Entries and their names. "a.b" matches both that very name, and b inside a."""
    entries: dict[tuple[int, str], list[int]] = {}
    names = bytearray()

    def entry(node: int, name: str) -> list[int]:
        if (node, name) not in entries:
            raw = name.encode()
            head = int.from_bytes(raw[:8].ljust(8, b"\0"), "little", signed=True)
            entries[node, name] = [node, head, len(names), len(raw), -1, IGNORED, -1]
            names.extend(raw)
        return entries[node, name]

    for slot, field in enumerate(fields):
        *parents, last = field.split(".")
        node = ROOT
        for name in parents:
            parent = entry(node, name)
            if parent[CHILD] == IGNORED:
                parent[CHILD] = 1 + max(ROOT, *(known[CHILD] for known in entries.values()))
            node = parent[CHILD]
        entry(node, last)[SLOT] = entry(ROOT, field)[SLOT] = slot
    return np.array(list(entries.values()), np.int64), np.array(names, np.uint8)


@leaf
def look_up(work: Workspace, node: int, data: Bytes, span: int, guess: int) -> int:
    """The entry for a name within an object, or -1. The search starts at `guess`."""
    at, size = span >> SPAN_BITS, span & SPAN_MASK
    head = 0
    if at + 8 <= len(data):
        head = le64(data, at)
        head &= -1 if size >= 8 else (1 << 8 * size) - 1
    else:
        for i in range(min(size, 8)):
            head |= byte(data, at + i) << 8 * i
    entries, count = work.entries, len(work.entries)
    for step in range(count):
        found = np.uint64(guess + step - (count if guess + step >= count else 0))
        if (
            entries[found, HEAD] == head
            and entries[found, NAME_SIZE] == size
            and entries[found, NODE] == node
        ):
            same = 8
            name_at = entries[found, NAME_AT]
            while same < size and byte(work.names, name_at + same) == byte(data, at + same):
                same += 1
            if same >= size:
                return np.int64(found)  # type: ignore[return-value]
    return -1


@leaf
def store(work: Workspace, entry: int, item: int, kind: int, cell: int) -> bool:
    """Take a wanted field's value. False where the library must decide: a repeat, or a list."""
    found, column = np.uint64(entry), np.uint64(item)
    slot = work.entries[found, SLOT]
    if slot < 0:
        is_new = work.entries[found, SEEN] != item
        work.entries[found, SEEN] = item
        return bool(is_new and kind != BAD)
    if kind >= MAP or work.kinds[np.uint64(slot), column] != MISSING:
        return False
    work.kinds[np.uint64(slot), column] = kind
    work.cells[np.uint64(slot), column] = cell
    return True


@leaf
def note_value(work: Workspace, entry: int, start: int, end: int) -> None:
    count = work.values[MAX_VALUES, 0]
    work.values[MAX_VALUES, 0] = count + 1
    if count < MAX_VALUES:
        work.values[count, 0], work.values[count, 1] = start, end
        work.values[count, 2] = work.entries[entry, SLOT] if entry >= 0 else -1


@leaf
def forget(work: Workspace, start: int, end: int) -> None:
    """Clear the items of a message that turned out not to be readable."""
    for slot in range(len(work.kinds)):
        for item in range(start, end):
            work.kinds[slot, item] = MISSING
    for entry in range(len(work.entries)):
        work.entries[entry, SEEN] = -1


@leaf
def is_utf8(data: Bytes, span: int) -> bool:
    at = span >> SPAN_BITS
    end = at + (span & SPAN_MASK)
    while at + 8 <= end and not np.uint64(le64(data, at)) & HIGH_BITS:
        at += 8
    while at < end:
        lead = byte(data, at)
        at += 1
        if lead < 0x80:
            continue
        more = 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if not 0xC2 <= lead <= 0xF4 or at + more > end:
            return False
        point = lead & (0x3F >> more)
        for _ in range(more):
            if byte(data, at) & 0xC0 != 0x80:
                return False
            point = point << 6 | byte(data, at) & 0x3F
            at += 1
        shortest = 0x80 if more == 1 else 0x800 if more == 2 else 0x10000
        if not shortest <= point <= 0x10FFFF or 0xD800 <= point <= 0xDFFF:
            return False
    return True
