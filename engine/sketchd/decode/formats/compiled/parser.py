"""Runs a compiled parser over many messages in one call."""

from collections.abc import Sequence

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.columns import MISSING, TEXT, Columns
from sketchd.decode.formats.column_builder import MAX_CELLS
from sketchd.decode.formats.compiled.json_parser import read_json
from sketchd.decode.formats.compiled.msgpack_parser import read_msgpack
from sketchd.decode.formats.compiled.templates import follow, learn, no_templates
from sketchd.decode.formats.compiled.trie import (
    MAX_DEPTH,
    MAX_VALUES,
    Workspace,
    build_trie,
    forget,
    is_utf8,
)
from sketchd.log.messages import KEY_AT, KEY_SIZE, VALUE_AT, VALUE_SIZE, Messages
from sketchd.native import Bytes, Ints, Mask, kernel, routine

FORMATS = ("json", "msgpack")


class CompiledParser:
    def __init__(self, fields: Sequence[str], max_bytes: int) -> None:
        self._width, self._max_bytes = len(fields), max_bytes
        self._entries, self._names = build_trie(fields)
        self._key_slot = fields.index(MESSAGE_KEY) if MESSAGE_KEY in fields else None
        self._items_per_message = 1.0

    def parse(self, messages: Messages, format: str) -> tuple[Columns, Mask]:
        """The items of the messages that it recognised, and a mask of those that it did not."""
        while True:
            room = int(1.1 * self._items_per_message * len(messages))
            # The estimate comes from other messages. No item takes less than two bytes.
            room = min(room + 16, len(messages.data) // 2 + 16, MAX_CELLS // self._width)
            work = Workspace(
                self._entries.copy(),
                self._names,
                stack=np.empty((MAX_DEPTH, 3), np.int64),
                values=np.empty((MAX_VALUES + 1, 3), np.int64),
                kinds=np.zeros((self._width, room), np.uint8),
                cells=np.empty((self._width, room), np.int64),
                takes_blocks=self._key_slot is None,
            )
            owners, missed = np.empty(room, np.int64), np.zeros(len(messages), np.bool_)
            done, count = _parse(
                messages.data, messages.table, format == "json", self._max_bytes,
                no_templates(), work, owners, missed,
            )  # fmt: skip
            if done == len(messages) or room == MAX_CELLS // self._width:
                missed[done:] = True
                break
            self._items_per_message = 4 * room / len(messages)
        self._items_per_message = max(1.0, count / max(done, 1))
        items = Columns(work.kinds[:, :count], work.cells[:, :count], owners[:count], messages.data)
        if (slot := self._key_slot) is not None:
            _read_keys(
                messages.data, messages.table, items.owners, items.kinds[slot], items.cells[slot]
            )
        return items, missed


@routine
def _parse(
    data: Bytes,
    table: Ints,
    is_json: bool,
    max_bytes: int,
    templates: Ints,
    work: Workspace,
    owners: Ints,
    missed: Mask,
) -> tuple[int, int]:
    """Returns the messages done, which is not all if the items ran out, and the items filled."""
    # A plain 0 has a type of its own, for which all that this calls would be compiled again.
    message = count = learned = len(table) * 0
    while message < len(table):
        if learned:
            known = templates[:learned]
            stop = follow(known, data, table, message, is_json, max_bytes, work, count)
            for i in range(stop - message):
                owners[np.uint64(count + i)] = message + i
            message, count = stop, count + stop - message
            if message == len(table):
                break
        at, size = table[message, VALUE_AT], table[message, VALUE_SIZE]
        recognised, filled, work.values[MAX_VALUES, 0] = size < 0, count, 0  # A tombstone is fine.
        if 0 <= size <= max_bytes and is_json:
            recognised, filled = read_json(data, at, at + size, work, count)
        elif 0 <= size <= max_bytes:
            recognised, filled = read_msgpack(data, at, at + size, work, count)
        if filled == len(owners):
            return message, count
        if recognised:
            if filled == count + 1:
                learn(templates, learned, data, at, at + size, work)
                learned += 1
            for item in range(count, filled):
                owners[item] = message
            count = filled
        else:
            missed[message] = True
            forget(work, count, filled)
        message += 1
    return len(table), count


@kernel
def _read_keys(data: Bytes, table: Ints, owners: Ints, kinds: Bytes, cells: Ints) -> None:
    """Fill a field with each item's message key. One that is not text is left to the library."""
    for item, message in enumerate(owners):
        size = table[message, KEY_SIZE]
        cells[item] = table[message, KEY_AT] << SPAN_BITS | size
        kinds[item] = TEXT if 0 <= size <= SPAN_MASK and is_utf8(data, cells[item]) else MISSING
