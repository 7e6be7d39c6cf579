"""The fast path, for messages that differ from an earlier one only in their values.

A producer writes the same names, punctuation and spacing every time. So once the parser has
accepted a message, the bytes between its values serve as a template, and a message that has those
same bytes around any valid values is valid too, with the same fields.
"""

from typing import NamedTuple

import numpy as np

from sketchd.api.key_ids import SPAN_MASK
from sketchd.decode.columns import BAD, MAP, MISSING
from sketchd.decode.formats.compiled.json_parser import (
    json_value,
    short_text,
    skip_integer,
    skip_simple,
)
from sketchd.decode.formats.compiled.json_strings import QUOTE
from sketchd.decode.formats.compiled.lanes import (
    LANES,
    Cursors,
    at_end,
    count_of,
    each,
    new_cursors,
)
from sketchd.decode.formats.compiled.msgpack_parser import common_number, msgpack_value
from sketchd.decode.formats.compiled.trie import MAX_VALUES, Workspace
from sketchd.decode.literals import short_number
from sketchd.native import Bytes, Ints, byte, leaf, prefetch, rarely, routine
from sketchd.simd import WIDTH, copy_items, differences, first_set, non_digits

#: A template is a list of steps. Each has up to 32 fixed bytes: where the earlier message has
#: them, a bit for each, and their count. Then comes the slot for the value that follows them, or
#: one of the marks below; and the form of value that is tried first.
START, MASK, SIZE, SLOT, FORM = range(5)
_SKIPPED, _NO_VALUE, _END = -1, -2, -3
_MAX_STEPS = 1024
# A step may read this far past a message, so the messages at a buffer's end use no template.
_OVERRUN = 2 * WIDTH + 2
# The templates kept at once, for topics with several layouts.
_KEPT = 8
_OTHER, _TEXT, _INTEGER, _WANTED_TEXT, _NUMBER, _MSGPACK_NUMBER = range(6)
#: The numbers in `Templates.turns`: how many have been learned, and the one to try first.
_LEARNED, _FAVOURITE = range(2)


class Templates(NamedTuple):
    """The templates of one fetch, and the lanes that they read."""

    steps: Ints
    turns: Ints
    cursors: Cursors
    #: How far each lane has come in the template that is being tried.
    at: Ints
    #: The record that each lane gave. One more row takes the values that are not wanted.
    kinds: Bytes
    cells: Ints


def no_templates(width: int) -> Templates:
    steps, shape = np.empty((_KEPT, _MAX_STEPS, FORM + 1), np.int64), (width + 1, LANES)
    turns, at = np.zeros(2, np.int64), np.empty(LANES, np.int64)
    kinds, cells = np.empty(shape, np.uint8), np.empty(shape, np.int64)
    return Templates(steps, turns, new_cursors(), at, kinds, cells)


@leaf
def learn(
    templates: Templates, data: Bytes, at: int, end: int, is_json: bool, work: Workspace
) -> bool:
    """Make a template of the record just parsed, in place of the oldest, if it is fit for one."""
    count, turn = work.values[MAX_VALUES, 0], templates.turns[_LEARNED]
    is_too_long = count > MAX_VALUES or count + (end - at) // WIDTH >= _MAX_STEPS
    if is_too_long or end + _OVERRUN > len(data):
        return False
    steps, step = templates.steps[turn % _KEPT], 0
    for i in range(count + 1):
        stop = work.values[i, 0] if i < count else end
        while True:
            size = min(WIDTH, stop - at)
            steps[step, START], steps[step, MASK] = at, (1 << size) - 1
            steps[step, SIZE], steps[step, SLOT], steps[step, FORM] = size, _NO_VALUE, _OTHER
            step, at = step + 1, at + size
            if at == stop:
                break
        if i < count:
            at, slot = work.values[i, 1], work.values[i, 2]
            form = _json_form(data, stop, at, slot) if is_json else _MSGPACK_NUMBER
            steps[step - 1, SLOT], steps[step - 1, FORM] = slot, form
    steps[step - 1, SLOT] = _END
    templates.turns[_LEARNED], templates.turns[_FAVOURITE] = turn + 1, turn % _KEPT
    return True


@leaf
def _json_form(data: Bytes, at: int, end: int, slot: int) -> int:
    if byte(data, at) == QUOTE:
        return _TEXT if slot == _SKIPPED else _WANTED_TEXT
    if slot != _SKIPPED:
        return _NUMBER
    return _INTEGER if first_set(non_digits(data, at)) == end - at else _OTHER


@routine
def match(templates: Templates, data: Bytes, lanes: int, is_json: bool, max_bytes: int) -> int:
    """Read those of the lanes that fit a template, and return them."""
    cursors, known = templates.cursors, min(templates.turns[_LEARNED], _KEPT)
    longest, last = min(max_bytes, SPAN_MASK), len(data) - _OVERRUN
    for lane in range(LANES):
        end = cursors.end[lane]
        lanes &= ~(int((end - cursors.at[lane] > longest) | (end > last)) << lane)
    matched, most, favourite = 0, 0, templates.turns[_FAVOURITE]
    for turn in range(favourite, favourite + known):
        if lanes == matched:
            break
        found = _follow(templates, templates.steps[turn % known], data, lanes & ~matched, is_json)
        matched |= found
        if count_of(found) > most:
            most, templates.turns[_FAVOURITE] = count_of(found), turn % known
    return matched


@leaf
def copy_records(templates: Templates, lane: int, count: int, work: Workspace, record: int) -> None:
    """Put the records of consecutive lanes in their places."""
    for slot in range(len(work.kinds)):
        copy_items(work.kinds[slot], record, templates.kinds[slot], lane, count)
        copy_items(work.cells[slot], record, templates.cells[slot], lane, count)


@leaf
def _follow(templates: Templates, steps: Ints, data: Bytes, lanes: int, is_json: bool) -> int:
    at, ends, touched = templates.at, templates.cursors.end, 0
    copy_items(at, 0, templates.cursors.at, 0, LANES)
    ahead = ends[LANES - 1] - at[0]  # The next round's messages lie about this much further on.
    for step in steps:
        slot = step[SLOT]
        kinds, cells = templates.kinds[max(slot, -1)], templates.cells[max(slot, -1)]
        touched |= lanes if slot >= 0 else 0
        lanes, unread = _take_step(data, step, at, lanes, ahead, kinds, cells)
        if unread and slot >= _SKIPPED:
            lanes ^= _any_values(data, at, ends, unread, is_json, slot != _SKIPPED, kinds, cells)
        if slot == _END or not lanes:
            break
    lanes &= at_end(at, ends)
    for lane in each(touched & ~lanes):
        templates.kinds[:, lane] = MISSING
    return lanes


@routine
def _take_step(
    data: Bytes, step: Ints, at: Ints, lanes: int, ahead: int, kinds: Bytes, cells: Ints
) -> tuple[int, int]:
    """Returns the lanes that have the fixed bytes, and those whose value has another form."""
    # With a constant form, each case is compiled into a loop of its own.
    if step[FORM] == _TEXT:
        return _step_loop(data, step, _TEXT, at, lanes, ahead, kinds, cells)
    if step[FORM] == _INTEGER:
        return _step_loop(data, step, _INTEGER, at, lanes, ahead, kinds, cells)
    if step[FORM] == _WANTED_TEXT:
        return _step_loop(data, step, _WANTED_TEXT, at, lanes, ahead, kinds, cells)
    if step[FORM] == _NUMBER:
        return _step_loop(data, step, _NUMBER, at, lanes, ahead, kinds, cells)
    if step[FORM] == _MSGPACK_NUMBER:
        return _step_loop(data, step, _MSGPACK_NUMBER, at, lanes, ahead, kinds, cells)
    return _step_loop(data, step, _OTHER, at, lanes, ahead, kinds, cells)


@leaf
def _step_loop(
    data: Bytes,
    step: Ints,
    form: int,
    positions: Ints,
    lanes: int,
    ahead: int,
    kinds: Bytes,
    cells: Ints,
) -> tuple[int, int]:
    """A lane may run past its message's end here. It then cannot stop there, so it fails later."""
    start, mask, size, last, unread = step[START], step[MASK], step[SIZE], len(data) - _OVERRUN, 0
    for lane in each(lanes):
        at = positions[lane]
        if rarely(at > last) or rarely(differences(data, at, data, start) & mask != 0):
            lanes ^= 1 << lane
            continue
        prefetch(data, at + ahead)
        at += size
        kind, cell, after = BAD, 0, at
        if form == _TEXT or form == _WANTED_TEXT:  # noqa: SIM109  A constant must decide it.
            kind, cell, after = short_text(data, at)
        elif form == _INTEGER:
            kind, after = skip_integer(data, at)
        elif form == _NUMBER:
            kind, cell, after = short_number(data, at)
        elif form == _MSGPACK_NUMBER:
            kind, cell, after = common_number(data, at)
        if rarely(kind == BAD):
            positions[lane], unread = at, unread | 1 << lane
            continue
        positions[lane] = after
        if form >= _WANTED_TEXT:
            kinds[lane], cells[lane] = kind, cell
    return lanes, unread


@routine
def _any_values(
    data: Bytes, at: Ints, ends: Ints, lanes: int,
    is_json: bool, is_wanted: bool, kinds: Bytes, cells: Ints,
) -> int:  # fmt: skip
    """Read a single value in each lane. Returns the lanes that have none."""
    failed = 0
    for lane in each(lanes):
        after = skip_simple(data, at[lane], ends[lane]) if is_json and not is_wanted else -1
        if after >= 0:
            at[lane] = after
            continue
        if is_json:
            kind, cell, after = json_value(data, at[lane], ends[lane], is_wanted)
        else:
            kind, cell, after = msgpack_value(data, at[lane], ends[lane])
        kinds[lane], cells[lane], at[lane] = kind, cell, after
        failed |= int(kind >= MAP) << lane
    return failed
