"""The fastest way through: messages that differ from an earlier one only in their values.

A producer writes the same names, punctuation and spacing every time. So once the parser has
accepted a message, the bytes between its values serve as a template, and a message that has those
same bytes around any valid values is valid too, with the same fields.
"""

import numpy as np

from sketchd.decode.fast_json import json_value
from sketchd.decode.fast_msgpack import msgpack_value
from sketchd.decode.items import MAP
from sketchd.decode.trie import MAX_VALUES, Workspace, forget
from sketchd.log.messages import VALUE_AT, VALUE_SIZE
from sketchd.native import Bytes, Ints, le64, leaf, routine

#: A template is a list of steps: fixed bytes (where an example of them lies, and how many), and
#: then the slot for the value that follows, which is -1 for a value to skip.
FIXED_AT, FIXED_SIZE, SLOT = range(3)
_LAST_STEP, _UNUSED = -2, -3
# Eight-byte loads may reach this far past a message, so the last in a buffer are left out.
_OVERRUN = 8
_KEPT = 8

U = np.uint64


def no_templates() -> Ints:
    templates = np.empty((_KEPT, MAX_VALUES + 1, 3), np.int64)
    templates[:, 0, SLOT] = _UNUSED
    return templates


@leaf
def learn(templates: Ints, turn: int, data: Bytes, at: int, end: int, work: Workspace) -> None:
    """Make a template of the record just parsed, in place of the oldest."""
    count, steps = work.values[MAX_VALUES, 0], templates[turn % _KEPT]
    if count <= MAX_VALUES and end + _OVERRUN <= len(data):
        for i in range(count + 1):
            stop = work.values[i, 0] if i < count else end
            steps[i, FIXED_AT], steps[i, FIXED_SIZE] = at, stop - at
            steps[i, SLOT] = work.values[i, 2] if i < count else _LAST_STEP
            at = work.values[i, 1]


@leaf
def _fits(
    steps: Ints, data: Bytes, at: int, end: int, is_json: bool, work: Workspace, item: int
) -> bool:
    step = U(0)
    while True:
        example, size, slot = steps[step, FIXED_AT], steps[step, FIXED_SIZE], steps[step, SLOT]
        if slot == _UNUSED or size > end - at:
            return False
        while size > 8:
            if le64(data, at) != le64(data, example):
                return False
            at, example, size = at + 8, example + 8, size - 8
        if size and (le64(data, at) ^ le64(data, example)) << 64 - 8 * size:
            return False
        if slot == _LAST_STEP:
            return bool(at + size == end)
        if is_json:
            kind, cell, at = json_value(data, at + size, end, slot >= 0)
        else:
            kind, cell, at = msgpack_value(data, at + size, end)
        if kind >= MAP:
            return False
        if slot >= 0:
            work.kinds[U(slot), U(item)], work.cells[U(slot), U(item)] = kind, cell
        step += U(1)


@leaf
def _follow(
    templates: Ints,
    data: Bytes,
    table: Ints,
    message: int,
    is_json: bool,
    max_bytes: int,
    work: Workspace,
    item: int,
) -> int:
    current, tried = U(0), 0
    while message < len(table) and item < work.kinds.shape[1] - 1 and tried < _KEPT:
        at, size = table[U(message), VALUE_AT], table[U(message), VALUE_SIZE]
        if not 0 < size <= min(max_bytes, len(data) - _OVERRUN - at):
            break
        if _fits(templates[current], data, at, at + size, is_json, work, item):
            message, item, tried = message + 1, item + 1, 0
        else:
            forget(work, item, item + 1)
            current, tried = (current + U(1)) % U(_KEPT), tried + 1
    return message


@routine
def follow(
    templates: Ints,
    data: Bytes,
    table: Ints,
    message: int,
    is_json: bool,
    max_bytes: int,
    work: Workspace,
    item: int,
) -> int:
    """Read messages into an item each for as long as they fit. Returns the first that does not."""
    # Written twice so that each format gets a loop of its own.
    if is_json:
        return _follow(templates, data, table, message, True, max_bytes, work, item)
    return _follow(templates, data, table, message, False, max_bytes, work, item)
