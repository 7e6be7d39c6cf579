"""Runs a compiled parser over many messages in one call."""

from collections.abc import Sequence

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.config.streams import MESSAGE_KEY
from sketchd.decode.fast_json import read_json
from sketchd.decode.fast_msgpack import read_msgpack
from sketchd.decode.items import MISSING, TEXT, Items
from sketchd.decode.trie import MAX_DEPTH, SEEN, Workspace, build_trie, is_utf8
from sketchd.log.messages import KEY_AT, KEY_SIZE, VALUE_AT, VALUE_SIZE, Messages
from sketchd.native import Bytes, Ints, Mask, kernel, leaf

FORMATS = ("json", "msgpack")


class CompiledParser:
    def __init__(self, fields: Sequence[str], max_bytes: int) -> None:
        self._width, self._max_bytes = len(fields), max_bytes
        self._entries, self._names = build_trie(fields)
        self._key_slot = fields.index(MESSAGE_KEY) if MESSAGE_KEY in fields else -1
        self._items_per_message = 1.0

    def parse(self, messages: Messages, format: str) -> tuple[Items, Mask]:
        """The items of the messages that it recognised, and a mask of those that it did not."""
        while True:
            room = int(1.1 * self._items_per_message * len(messages)) + 16
            work = Workspace(
                self._entries.copy(),
                self._names,
                stack=np.empty((MAX_DEPTH, 3), np.int64),
                kinds=np.zeros((self._width, room), np.uint8),
                cells=np.empty((self._width, room), np.int64),
            )
            owners, missed = np.empty(room, np.int64), np.zeros(len(messages), np.bool_)
            done, count = _parse(
                messages.data, messages.table, format == "json", self._max_bytes,
                self._key_slot, work, owners, missed,
            )  # fmt: skip
            if done == len(messages):
                self._items_per_message = max(1.0, count / max(done, 1))
                kinds, cells = work.kinds[:, :count], work.cells[:, :count]
                return Items(kinds, cells, owners[:count], messages.data), missed
            self._items_per_message = 4 * room / len(messages)


@kernel
def _parse(
    data: Bytes,
    table: Ints,
    is_json: bool,
    max_bytes: int,
    key_slot: int,
    work: Workspace,
    owners: Ints,
    missed: Mask,
) -> tuple[int, int]:
    """Returns the messages done, which is not all if the items ran out, and the items filled."""
    count = 0
    for message in range(len(table)):
        at, size = table[message, VALUE_AT], table[message, VALUE_SIZE]
        if size < 0:  # A tombstone.
            continue
        if size > max_bytes:
            recognised, filled = False, count
        elif is_json:
            recognised, filled = read_json(data, at, at + size, work, count)
        else:
            recognised, filled = read_msgpack(data, at, at + size, work, count)
        if filled == len(owners):
            return message, count
        if recognised and key_slot >= 0:
            key_at, key_size = table[message, KEY_AT], table[message, KEY_SIZE]
            span = key_at << SPAN_BITS | key_size
            recognised = 0 <= key_size <= SPAN_MASK and is_utf8(data, span)
            for item in range(count, filled):
                work.kinds[key_slot, item], work.cells[key_slot, item] = TEXT, span
        if recognised:
            for item in range(count, filled):
                owners[np.uint64(item)] = message
            count = filled
        else:
            missed[message] = True
            _forget(work, count, filled)
    return len(table), count


@leaf
def _forget(work: Workspace, start: int, end: int) -> None:
    for slot in range(len(work.kinds)):
        for item in range(start, end):
            work.kinds[slot, item] = MISSING
    for entry in range(len(work.entries)):
        work.entries[entry, SEEN] = -1
