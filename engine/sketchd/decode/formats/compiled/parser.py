"""Runs a compiled parser over many messages in one call."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sketchd.decode.columns import MAX_CELLS, Columns
from sketchd.decode.formats.compiled.json_parser import read_json
from sketchd.decode.formats.compiled.logical import LogicalType
from sketchd.decode.formats.compiled.msgpack_parser import read_msgpack
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.compiled.rendering import GATHER_EVERY, Renderer, Text, gather
from sketchd.decode.formats.compiled.templates import follow, learn, no_templates
from sketchd.decode.formats.compiled.trie import (
    MAX_DEPTH,
    MAX_VALUES,
    Workspace,
    build_trie,
    forget,
)
from sketchd.log.messages import VALUE_AT, VALUE_SIZE, Messages, as_bytes
from sketchd.native import Bytes, Ints, Mask, fallback, routine

FORMATS = ("json", "msgpack")


class CompiledParser:
    """Reads JSON or msgpack messages into the same columns as `LibraryParser`, or not at all.

    Args:
        format: One of `FORMATS`.
        paths: Pairs of a slot and a path by which its field may be found.
        max_bytes: Longer messages are left to the library, which refuses them.
        wrapper: An object with only these names is a wrapper, and is left to the library.
        is_envelope: Whether the paths' first parts are whole names, as in a change event.
        logical: By slot, the kind of cell that stands for a logical type, and that type.
    """

    def __init__(
        self,
        format: str,
        paths: Sequence[tuple[int, str]],
        max_bytes: int,
        wrapper: Iterable[str] = (),
        *,
        is_envelope: bool = False,
        logical: Mapping[int, tuple[int, LogicalType]] = {},
    ) -> None:
        self._is_json, self._max_bytes = format == "json", max_bytes
        self._width = len({slot for slot, _ in paths})
        self._entries, self._names = build_trie(paths, wrapper, is_envelope=is_envelope)
        self._records_per_message, self._renderer = 1.0, Renderer()
        self._logical = {s: (kind, self._renderer.logical(t)) for s, (kind, t) in logical.items()}

    def __call__(self, messages: Messages) -> Parsed:
        most = MAX_CELLS // max(self._width, 1)
        while True:
            room = int(1.1 * self._records_per_message * len(messages))
            # That guess comes from earlier fetches. Cap it: a record takes two bytes or more.
            room = min(room + 16, len(messages.data) // 2 + 16, most)
            work = Workspace(
                self._entries.copy(),
                self._names,
                stack=np.empty((MAX_DEPTH, 3), np.int64),
                values=np.empty((MAX_VALUES + 1, 3), np.int64),
                kinds=np.zeros((self._width, room), np.uint8),
                cells=np.empty((self._width, room), np.int64),
            )
            owners, missed = np.empty(room, np.int64), np.zeros(len(messages), np.bool_)
            text = self._renderer.new_text(messages, work.kinds.size)
            done, count = _parse(
                messages.data, messages.table, self._is_json, self._max_bytes,
                no_templates(), work, text, owners, missed,
            )  # fmt: skip
            if done == len(messages) or room == most:
                missed[done:] = True
                break
            self._records_per_message = 4 * room / len(messages)
        self._records_per_message = max(1.0, count / max(done, 1))
        kinds, cells = work.kinds[:, :count], work.cells[:, :count]
        parsed = Parsed(Columns(kinds, cells, owners[:count], messages.data), missed)
        for slot, (kind, logical_kind) in self._logical.items():
            kinds[slot, kinds[slot] == kind] = logical_kind
        return self._renderer.finish(parsed, text, as_bytes(text.out.data))


def _recognise_none(data: Bytes, table: Ints, *rest: Any) -> tuple[int, int]:
    """Leaves every message to the library."""
    *_, missed = rest
    missed[:] = True
    return len(table), 0


@fallback(lambda call: len(call.data) // 200, _recognise_none)
@routine
def _parse(
    data: Bytes,
    table: Ints,
    is_json: bool,
    max_bytes: int,
    templates: Ints,
    work: Workspace,
    text: Text,
    owners: Ints,
    missed: Mask,
) -> tuple[int, int]:
    """Returns the messages done, fewer than all if `work` is full, and the records read."""
    # Numba types a plain 0 as Literal[0], which would compile every callee twice.
    message = count = learned = gathered = len(table) * 0
    while message < len(table):
        if learned:
            known, some = templates[:learned], table[: message + GATHER_EVERY]
            stop = follow(known, data, some, message, is_json, max_bytes, work, count)
            for i in range(stop - message):
                owners[np.uint64(count + i)] = message + i
            message, count = stop, count + stop - message
            gather(data, work.kinds, work.cells, gathered, count, text)
            gathered = count
            if message == len(some):
                continue
        at, size = table[message, VALUE_AT], table[message, VALUE_SIZE]
        recognised, filled, work.values[MAX_VALUES, 0] = False, count, 0
        if 0 <= size <= max_bytes and is_json:
            recognised, filled = read_json(data, at, at + size, work, count)
        elif 0 <= size <= max_bytes:
            recognised, filled = read_msgpack(data, at, at + size, work, count)
        if filled == len(owners):
            break
        if recognised:
            if filled == count + 1:
                learn(templates, learned, data, at, at + size, work)
                learned += 1
            for record in range(count, filled):
                owners[record] = message
            count = filled
        else:
            missed[message] = True
            forget(work, count, filled)
        message += 1
    gather(data, work.kinds, work.cells, gathered, count, text)
    return message, count
