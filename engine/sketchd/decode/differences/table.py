"""The latest version of each id, in arrays: the state store of `latest` and `counter`."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sketchd.api.key_ids import SPAN_MASK, gather_text
from sketchd.api.sketch import State
from sketchd.arrays import row_blocks, with_room
from sketchd.decode.columns import TEXT, Columns
from sketchd.decode.differences import upsert as u
from sketchd.decode.differences.changes import Versions
from sketchd.log.messages import as_bytes
from sketchd.native import Ints, Mask

#: The hash index grows by half once it is this full.
_MAX_LOAD = 0.7
#: Deleted rows are dropped once they number this many, plus a quarter of the live ones.
_KEPT_DELETIONS = 2**14
_ROWS_AT_ONCE = 2**18


class RowTable:
    """Beyond a field's 8 bytes and its text, an id takes 22 bytes, 1 for each field, and its index.

    Args:
        width: The number of fields in a row.
    """

    def __init__(self, width: int) -> None:
        self._rows = u.Rows(
            np.zeros((0, u.CELLS + width), np.int64),
            np.zeros((0, width), np.uint8),
            np.zeros(0, np.int32),
            np.zeros(0, np.uint16),
            np.zeros(0, np.uint8),
        )
        self._reset(self._rows)
        #: Versions that came on another partition than the one before, with a lower stamp and
        #: with an equal one; and fields given as unchanged that had no old value.
        self.out_of_order = self.tied = self.unknown_values = 0
        #: A counter's readings that were passed over as old, though their totals were higher.
        self.stalled = 0

    def __len__(self) -> int:
        return self._live

    @property
    def nbytes(self) -> int:
        index = 0 if self._index is None else self._index.nbytes
        return int(sum(array.nbytes for array in self._used()) + index)

    def planned_bytes(self, ids: int) -> int:
        """The most that this many ids take, without their text."""
        width: int = self._rows.kinds.shape[1]
        return round(ids * (22 + 9 * width + 4 * 1.5 / _MAX_LOAD))

    def upsert(
        self, versions: Versions, stamps: Ints, sources: Ints, *, is_counter: bool
    ) -> Columns:
        """Returns the rows that left and entered, with signs. Owners count the given records."""
        columns, counts, count = versions.columns, self._counts, len(versions.ids)
        self._make_room(columns)
        room = 2 * count
        if self._has_long_versions:
            room += u.count_rows(self._rows, self._index, np.unique(versions.ids))
        self._has_long_versions |= not versions.starts.all()
        shape = len(columns.kinds), room
        out = u.Output(
            np.empty(shape, np.uint8),
            np.empty(shape, np.int64),
            np.empty(room),
            np.empty(room, int),
        )
        arrays = versions.ids, stamps, sources, versions.starts, versions.is_kept
        kinds, cells, *rest = map(np.ascontiguousarray, (columns.kinds, columns.cells, *arrays))
        batch = u.Batch(kinds, cells, as_bytes(columns.text.data), *rest)
        counts[u.OUTPUT :] = 0
        u.upsert(self._rows, self._index, counts, batch, out, is_counter)

        size = counts[u.OUTPUT]
        changed = Columns(
            out.kinds[:, :size],
            out.cells[:, :size],
            out.causes[:size],
            self._text,
            out.signs[:size],
        )
        self._live += int(out.signs[:size].sum())
        self.out_of_order += int(counts[u.OUT_OF_ORDER])
        self.tied += int(counts[u.TIED])
        self.stalled += int(counts[u.STALLED])
        self.unknown_values += int(counts[u.UNKNOWN_VALUES])
        if counts[u.ROWS] - self._live > _KEPT_DELETIONS + self._live // 4:
            self._compact(self._used().links >= u.LAST)
        elif counts[u.TEXT_BYTES] > self._next_text_check:
            self._drop_stale_text()
        return changed

    def remove(self, sources: list[int], below: int | None) -> Iterator[Columns]:
        """Remove the rows from these sources whose stamp is below a limit, and return them."""
        rows = self._used()
        is_gone = np.isin(rows.sources, sources)
        if below is not None:
            is_gone &= rows.words[:, u.STAMP] < below
        removed = _chunks(rows, is_gone & (rows.links >= u.LAST))
        if is_gone.any():
            self._compact(~is_gone & (rows.links != u.UNUSED))
        return removed

    def forget_stamps(self, sources: list[int]) -> None:
        """Make the rows from these sources older than any that may come."""
        rows = self._used()
        rows.words[np.isin(rows.sources, sources), u.STAMP] = -1

    def scan(self) -> Iterator[Columns]:
        """Every row. The rows of one version have one owner, and lie in one chunk."""
        rows = self._used()
        return _chunks(rows, rows.links >= u.LAST)

    def count(self, sources: list[int]) -> int:
        rows = self._used()
        return int(np.count_nonzero(np.isin(rows.sources, sources) & (rows.links >= u.LAST)))

    def __deepcopy__(self, memo: dict[int, Any]) -> RowTable:
        """The index is left to be rebuilt, and the text, which is only appended to, is shared."""
        twin, rows = copy.copy(self), self._used()
        twin._rows = _with_text((array.copy() for array in rows[:-1]), rows.text)
        twin._counts, twin._index = self._counts.copy(), None
        return twin

    def serialize(self) -> State:
        problems = [self.out_of_order, self.tied, self.stalled, self.unknown_values]
        return {**self._used()._asdict(), "problems": problems}

    def restore(self, saved: State) -> None:
        arrays = [saved[name] for name in u.Rows._fields]
        self._reset(u.Rows(*arrays))
        # Copied with room, so that the next record does not move them all.
        self._rows = u.Rows(*(with_room(array, len(array), len(array) + 1) for array in arrays))
        self.out_of_order, self.tied, self.stalled, self.unknown_values = saved["problems"]

    @property
    def _text(self) -> Any:
        return as_bytes(self._used().text.data)

    def _used(self) -> u.Rows:
        rows, text = self._counts[u.ROWS], self._counts[u.TEXT_BYTES]
        return _with_text((array[:rows] for array in self._rows[:-1]), self._rows.text[:text])

    def _reset(self, rows: u.Rows) -> None:
        self._rows, self._index = rows, None
        self._counts = np.zeros(u.UNKNOWN_VALUES + 1, np.int64)
        self._counts[u.ROWS], self._counts[u.TEXT_BYTES] = len(rows.links), len(rows.text)
        self._live = int(np.count_nonzero(rows.links >= u.LAST))
        self._has_long_versions = bool((rows.links >= 0).any())
        self._next_text_check = len(rows.text) * 5 // 4 + 2**20

    def _make_room(self, columns: Columns) -> None:
        rows, counts, more = self._used(), self._counts, len(columns)
        text = int((columns.cells & SPAN_MASK)[columns.kinds == TEXT].sum())
        self._rows = _with_text(
            (
                with_room(array, len(rows.links), len(rows.links) + more)
                for array in self._rows[:-1]
            ),
            with_room(self._rows.text, len(rows.text), len(rows.text) + text),
        )
        if self._index is None or counts[u.IDS] + more > _MAX_LOAD * len(self._index):
            is_first = rows.links != u.UNUSED
            is_first[rows.links[rows.links >= 0]] = False
            first_rows = np.flatnonzero(is_first)
            size = int(max(1.5 * len(first_rows), len(first_rows) + more) / _MAX_LOAD) + 16
            self._index = u.build_index(self._rows.words, first_rows, size)
            counts[u.IDS] = len(first_rows)

    def _drop_stale_text(self) -> None:
        """If over a fifth belongs to versions that have been replaced. The rows stay in place."""
        rows, used = self._used(), 0
        blocks = [
            _with_text((array[block] for array in rows[:-1]), rows.text)
            for block in row_blocks(*rows.words.shape)
        ]
        live = sum(int((b.words[:, u.CELLS :][_live_text(b)] & SPAN_MASK).sum()) for b in blocks)
        if live >= 0.8 * len(rows.text):
            self._next_text_check = len(rows.text) * 5 // 4
            return
        text = np.zeros(2 * live, np.uint8)  # The unused room takes no memory.
        for block in blocks:
            cells, is_text = block.words[:, u.CELLS :], _live_text(block)
            part, cells[is_text] = gather_text(self._text, cells[is_text], used)
            text[used : used + len(part)] = part
            used += len(part)
        self._rows, self._counts[u.TEXT_BYTES] = self._rows._replace(text=text), live
        self._next_text_check = live * 5 // 4 + 2**20

    def _compact(self, is_kept: Mask) -> None:
        """Move the kept rows and their text to new arrays. Earlier results keep the old ones."""
        old = self._used()
        rows = _with_text((array[is_kept] for array in old[:-1]), old.text)
        has_next = rows.links >= 0
        rows.links[has_next] = (np.cumsum(is_kept) - 1)[rows.links[has_next]]
        cells, is_text = rows.words[:, u.CELLS :], _live_text(rows)
        text, cells[is_text] = gather_text(as_bytes(old.text.data), cells[is_text], 0)
        self._reset(rows._replace(text=text))


def _with_text(arrays: Iterable[Any], text: Any) -> u.Rows:
    """`arrays` are those that have an item for each row."""
    return u.Rows._make((*arrays, text))


def _live_text(rows: u.Rows) -> Mask:
    is_text: Mask = (rows.kinds == TEXT) & (rows.links >= u.LAST)[:, None]
    return is_text


def _chunks(rows: u.Rows, is_wanted: Mask) -> Iterator[Columns]:
    """The wanted rows. A version's rows are adjacent, except that its first may lie earlier."""
    wanted = np.flatnonzero(is_wanted)
    version = wanted
    if (has_next := rows.links[wanted] >= 0).any():
        # Name each version by its last row: the next row at or after its second that ends one.
        ends, second = wanted[~has_next], np.where(has_next, rows.links[wanted], wanted)
        version = ends[np.searchsorted(ends, second)]
        order = np.argsort(version, kind="stable")
        wanted, version = wanted[order], version[order]
    bounds = np.unique(np.searchsorted(version, version[::_ROWS_AT_ONCE]))
    for start, end in zip(bounds, [*bounds[1:], len(wanted)], strict=False):
        picked = wanted[start:end]
        kinds, cells = rows.kinds[picked].T.copy(), rows.words[picked, u.CELLS :].T.copy()
        owners = np.cumsum(np.diff(version[start:end], prepend=-1) != 0) - 1
        yield Columns(kinds, cells, owners, as_bytes(rows.text.data))
