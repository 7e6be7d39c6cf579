"""The paths of the wanted fields as a trie, and the steps that both compiled parsers share.

A node stands for a prefix of some path, such as `a.b`. An entry is a name that may occur in a
node's object or list. It leads to a slot if a path ends there, and to a child node if one goes on.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import ARRAY, MAP, MISSING, NULL
from sketchd.native import HIGH_BITS, Bytes, Ints, byte, le64, leaf, rarely, routine
from sketchd.simd import WIDTH, non_ascii

#: The columns of an entry. HEAD is its name's first eight bytes, and POSITION the list position
#: that the name spells, or -1. INDEXED says that every path through it goes on with a position.
#: SEEN is the last record in which it occurred.
NODE, HEAD, NAME_AT, NAME_SIZE, POSITION, SLOT, CHILD, INDEXED, IN_WRAPPER, SEEN = range(10)
#: IGNORED is the node of an object or list that holds no wanted field.
ROOT, IGNORED = 0, -1
#: Deeper messages go to the library.
MAX_DEPTH = 32
#: A message with more values than this makes no template.
MAX_VALUES = 255


class Workspace(NamedTuple):
    """What a parser reads from and writes to, besides the messages."""

    entries: Ints
    names: Bytes
    #: The parser's state in each object or list that is still open.
    stack: Ints
    #: The start, end and slot of each single value in the message; the last row counts them.
    values: Ints
    kinds: Bytes
    cells: Ints


def list_position(name: str) -> int:
    """The position that a part of a path spells, or -1."""
    is_number = name.isascii() and name.isdigit() and len(name) < 10
    return int(name) if is_number and name == str(int(name)) else -1


def build_trie(
    paths: Iterable[tuple[int, str]], wrapper: Iterable[str], *, is_envelope: bool
) -> tuple[Ints, Bytes]:
    """The entries for (slot, path) pairs, and their names. `wrapper` has a wrapper's own names.

    Names may hold dots, so "a.b.c" has entries for a, b and c, and also for a.b, b.c and a.b.c.
    The names of an envelope, such as a change event's `after`, hold none.
    """
    entries: dict[tuple[int, str], list[int]] = {}
    nodes: dict[tuple[str, ...], int] = {(): ROOT}
    names = bytearray()

    def node(prefix: list[str]) -> int:
        return nodes.setdefault(tuple(prefix), len(nodes))

    def entry(node: int, name: str) -> list[int]:
        if (node, name) not in entries:
            raw = name.encode()
            head = int.from_bytes(raw[:8].ljust(8, b"\0"), "little", signed=True)
            identity = [node, head, len(names), len(raw), list_position(name)]
            entries[node, name] = [*identity, -1, IGNORED, True, False, -1]
            names.extend(raw)
        return entries[node, name]

    for slot, path in paths:
        parts = path.split(".")
        for start, stop in combinations(range(len(parts) + 1), 2):
            if is_envelope and start == 0 and stop > 1:
                continue
            step = entry(node(parts[:start]), ".".join(parts[start:stop]))
            if stop == len(parts):
                step[SLOT] = slot
            else:
                step[CHILD] = node(parts[:stop])
                step[INDEXED] &= list_position(parts[stop]) >= 0
    for name in wrapper:
        entry(ROOT, name)[IN_WRAPPER] = True
    table = np.array(list(entries.values()), np.int64).reshape(-1, SEEN + 1)
    return table, np.array(names, np.uint8)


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
def look_up_position(work: Workspace, node: int, position: int) -> int:
    """The entry for a position within a list, or -1."""
    for entry in range(len(work.entries)):
        if work.entries[entry, POSITION] == position and work.entries[entry, NODE] == node:
            return entry
    return -1


@leaf
def in_wrapper(work: Workspace, entry: int) -> bool:
    """Whether a name is one of those of Kafka Connect's wrapper, which is not read here."""
    return bool(entry >= 0 and work.entries[entry, IN_WRAPPER] != 0)


@leaf
def store(work: Workspace, entry: int, record: int, kind: int, cell: int) -> bool:
    """Take the value of an entry. Returns False where the library must decide.

    That is a repeated name, a field that holds an object or a list, or a path that meets a single
    value or must go across a list. So a field that stays MISSING is certainly absent.
    """
    found, column = np.uint64(entry), np.uint64(record)
    if work.entries[found, CHILD] != IGNORED:
        if work.entries[found, SEEN] == record or kind not in (MAP, ARRAY, NULL):
            return False
        if kind == ARRAY and not work.entries[found, INDEXED]:
            return False
        work.entries[found, SEEN] = record
    slot = work.entries[found, SLOT]
    if slot < 0:
        return True
    if kind >= MAP or work.kinds[np.uint64(slot), column] != MISSING:
        return False
    work.kinds[np.uint64(slot), column] = kind
    work.cells[np.uint64(slot), column] = cell
    return True


@leaf
def note_value(work: Workspace, entry: int, start: int, end: int) -> None:
    """Note where a single value lies, so that a template lets other messages differ there."""
    count = work.values[MAX_VALUES, 0]
    if entry >= 0 and work.entries[entry, CHILD] != IGNORED:
        # Another message may have a string here that holds the field. So this value stays among
        # the template's fixed bytes; or, if it is itself wanted, there is no template.
        work.values[MAX_VALUES, 0] = count if work.entries[entry, SLOT] < 0 else MAX_VALUES + 1
        return
    work.values[MAX_VALUES, 0] = count + 1
    if count < MAX_VALUES:
        work.values[count, 0], work.values[count, 1] = start, end
        work.values[count, 2] = work.entries[entry, SLOT] if entry >= 0 else -1


@leaf
def forget(work: Workspace, start: int, end: int) -> None:
    """Clear the records of a message that turned out not to be readable."""
    for slot in range(len(work.kinds)):
        for record in range(start, end):
            work.kinds[slot, record] = MISSING
    for entry in range(len(work.entries)):
        work.entries[entry, SEEN] = -1


@leaf
def is_padding(data: Bytes, at: int, end: int) -> bool:
    """Whether only NULs and whitespace are left."""
    while at < end and byte(data, at) in (0, 9, 10, 13, 32):
        at += 1
    return at == end


@leaf
def is_utf8(data: Bytes, span: int) -> bool:
    at, size = span >> SPAN_BITS, span & SPAN_MASK
    is_short = size <= WIDTH and at + WIDTH <= len(data)
    if rarely(not is_short) or rarely(non_ascii(data, at) & (1 << size) - 1 != 0):
        return _is_any_utf8(data, at, at + size)
    return True


@routine
def _is_any_utf8(data: Bytes, at: int, end: int) -> bool:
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
