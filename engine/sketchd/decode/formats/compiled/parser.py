"""Runs a compiled parser over many messages in one call."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sketchd.decode.columns import MAX_CELLS, MISSING, Columns
from sketchd.decode.formats.compiled.json_parser import read_json
from sketchd.decode.formats.compiled.lanes import first_lanes, load, run_from
from sketchd.decode.formats.compiled.logical import LogicalType
from sketchd.decode.formats.compiled.msgpack_parser import read_msgpack
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.compiled.rendering import Renderer, Text, gather
from sketchd.decode.formats.compiled.templates import (
    Templates,
    copy_records,
    learn,
    match,
    no_templates,
)
from sketchd.decode.formats.compiled.trie import (
    MAX_DEPTH,
    MAX_VALUES,
    Workspace,
    build_trie,
    forget,
)
from sketchd.log.messages import Messages, as_bytes
from sketchd.native import Bytes, Ints, Mask, fallback, routine
from sketchd.simd import copy_items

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
            owners, missed = np.empty(room, np.int64), np.ones(len(messages), np.bool_)
            text = self._renderer.new_text(messages, work.kinds.size)
            count, is_full = _parse(
                messages.data, messages.table, self._is_json, self._max_bytes,
                no_templates(self._width), work, text, owners, missed,
            )  # fmt: skip
            if not is_full or room == most:
                break
            self._records_per_message = 4 * room / len(messages)
        self._records_per_message = max(1.0, count / max(len(messages), 1))
        kinds, cells = work.kinds[:, :count], work.cells[:, :count]
        parsed = Parsed(Columns(kinds, cells, owners[:count], messages.data), missed)
        for slot, (kind, logical_kind) in self._logical.items():
            kinds[slot, kinds[slot] == kind] = logical_kind
        return self._renderer.finish(parsed, text, as_bytes(text.out.data))


# Until it is compiled, every message stays in `missed`, for the library.
@fallback(lambda call: len(call.data) // 200, lambda *_: (0, False))
@routine
def _parse(
    data: Bytes,
    table: Ints,
    is_json: bool,
    max_bytes: int,
    templates: Templates,
    work: Workspace,
    text: Text,
    owners: Ints,
    missed: Mask,
) -> tuple[int, bool]:
    """Takes what it reads out of `missed`. Returns the count of records, and if `work` is full."""
    # Numba types a plain 0 as Literal[0], which would compile every callee twice.
    message = count = len(table) * 0
    cursors, is_full = templates.cursors, False
    while message < len(table) and not is_full:
        loaded, message = load(cursors, data, table, message)
        templates.kinds[:] = MISSING
        matched = match(templates, data, first_lanes(loaded), is_json, max_bytes)
        # Learning once in a round bounds the cost where no two messages are alike.
        first, lane, may_learn = count, loaded * 0, True
        while lane < loaded:
            run = run_from(matched, lane)
            if run:
                is_full = count + run >= len(owners)
                if is_full:
                    break
                copy_records(templates, lane, run, work, count)
                copy_items(owners, count, cursors.messages, lane, run)
                for index in cursors.messages[lane : lane + run]:
                    missed[np.uint64(index)] = False
                lane, count = lane + run, count + run
                continue
            index, at, end = cursors.messages[lane], cursors.at[lane], cursors.end[lane]
            lane += 1
            if end - at > max_bytes:
                continue
            recognised, filled = _read_message(data, at, end, is_json, work, count)
            is_full = filled == len(owners)
            if is_full:
                break
            if not recognised:
                forget(work, count, filled)
                continue
            if may_learn and filled == count + 1 and learn(templates, data, at, end, is_json, work):
                rest, may_learn = first_lanes(loaded) & ~first_lanes(lane) & ~matched, False
                matched |= match(templates, data, rest, is_json, max_bytes)
            owners[count:filled], missed[index], count = index, False, filled
        gather(data, work.kinds, work.cells, first, count, text)
    return count, is_full


@routine
def _read_message(
    data: Bytes, at: int, end: int, is_json: bool, work: Workspace, record: int
) -> tuple[bool, int]:
    work.values[MAX_VALUES, 0] = 0
    if is_json:
        return read_json(data, at, end, work, record)
    return read_msgpack(data, at, end, work, record)
