"""The fast path, for messages that differ from an earlier one only in their values.

A producer writes the same names, punctuation and spacing every time. So once the parser has
accepted a message, the bytes between its values serve as a template, and a message that has those
same bytes around any valid values is valid too, with the same fields.
"""

import numpy as np

from sketchd.decode.columns import BAD, MAP, MISSING
from sketchd.decode.formats.compiled.json_parser import json_value, skip_simple
from sketchd.decode.formats.compiled.msgpack_parser import common_number, msgpack_value
from sketchd.decode.formats.compiled.trie import MAX_VALUES, Workspace
from sketchd.decode.literals import short_number
from sketchd.log.messages import VALUE_AT, VALUE_SIZE
from sketchd.native import Bytes, Ints, leaf, routine
from sketchd.simd import WIDTH, differences

#: A template is a list of steps. Each has up to 32 fixed bytes: where the earlier message has
#: them, a bit for each, and their count. Then comes the slot for the value that follows them, or
#: one of the marks below.
START, MASK, SIZE, SLOT = range(4)
_SKIPPED, _NO_VALUE, _END, _UNUSED = -1, -2, -3, -4
_MAX_STEPS = 1024
# A step may read this far past a message, so the messages at a buffer's end use no template.
_OVERRUN = 2 * WIDTH + 2
# The templates kept at once, for topics with several layouts.
_KEPT = 8

U = np.uint64


def no_templates() -> Ints:
    templates = np.empty((_KEPT, _MAX_STEPS, 4), np.int64)
    templates[:, 0] = (0, 0, 0, _UNUSED)
    return templates


@leaf
def learn(templates: Ints, turn: int, data: Bytes, at: int, end: int, work: Workspace) -> None:
    """Make a template of the record just parsed, in place of the oldest."""
    count, steps, step = work.values[MAX_VALUES, 0], templates[turn % _KEPT], 0
    is_too_long = count > MAX_VALUES or count + (end - at) // WIDTH >= _MAX_STEPS
    if is_too_long or end + _OVERRUN > len(data):
        return
    for i in range(count + 1):
        stop = work.values[i, 0] if i < count else end
        while True:
            size = min(WIDTH, stop - at)
            steps[step, START], steps[step, MASK] = at, (1 << size) - 1
            steps[step, SIZE], steps[step, SLOT] = size, _NO_VALUE
            step, at = step + 1, at + size
            if at == stop:
                break
        steps[step - 1, SLOT] = work.values[i, 2] if i < count else _END
        at = work.values[i, 1]


@routine
def _any_value(data: Bytes, at: int, end: int, is_json: bool, slot: int) -> tuple[int, int, int]:
    if is_json:
        return json_value(data, at, end, slot != _SKIPPED)
    return msgpack_value(data, at, end)


@leaf
def _fits(
    steps: Ints, data: Bytes, at: int, end: int, is_json: bool, work: Workspace, record: int
) -> bool:
    """Read a message into a record if it matches a template; if not, clear the record."""
    step = U(0)
    while at <= end and not differences(data, at, data, steps[step, START]) & steps[step, MASK]:
        at, slot = at + steps[step, SIZE], steps[step, SLOT]
        after = skip_simple(data, at, end) if is_json & (slot == _SKIPPED) else -1
        if after >= 0:
            at = after
        elif slot >= _SKIPPED:
            kind, cell, at = short_number(data, at) if is_json else common_number(data, at)
            if kind == BAD:
                kind, cell, at = _any_value(data, at, end, is_json, slot)
                if kind >= MAP:
                    break
            if slot != _SKIPPED:
                work.kinds[U(slot), U(record)], work.cells[U(slot), U(record)] = kind, cell
        elif slot != _NO_VALUE:
            if (slot == _END) & (at == end):
                return True
            break
        step += U(1)
    for slot in range(len(work.kinds) if step else 0):
        work.kinds[slot, record] = MISSING
    return False


@leaf
def _follow(
    templates: Ints,
    data: Bytes,
    table: Ints,
    message: int,
    is_json: bool,
    max_bytes: int,
    work: Workspace,
    record: int,
) -> int:
    last = min(len(table), message + work.kinds.shape[1] - 1 - record)
    current, tried = U(0), 0
    while tried < len(templates):
        steps = templates[current]
        while message < last:
            at, size = table[U(message), VALUE_AT], table[U(message), VALUE_SIZE]
            if not 0 < size <= min(max_bytes, len(data) - _OVERRUN - at):
                return message
            if not _fits(steps, data, at, at + size, is_json, work, record):
                break
            message, record, tried = message + 1, record + 1, 0
        current, tried = current + U(1), tried + 1
        if current == len(templates):
            current = U(0)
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
    record: int,
) -> int:
    """Read messages into a record each for as long as they fit. Returns the first that does not."""
    # With a constant `is_json`, each format is compiled into a loop of its own.
    if is_json:
        return _follow(templates, data, table, message, True, max_bytes, work, record)
    return _follow(templates, data, table, message, False, max_bytes, work, record)
