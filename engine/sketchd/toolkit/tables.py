"""State with a row for every key seen, where the keys are not known in advance."""

from __future__ import annotations

from typing import Any, NamedTuple, Self
from weakref import WeakSet

import numpy as np

from sketchd.api.key_ids import gather_text
from sketchd.api.keys import Keys, index_table, probe
from sketchd.api.sketch import State
from sketchd.arrays import row_blocks, with_room
from sketchd.errors import StateError
from sketchd.native import Floats, Ints, fallback, kernel
from sketchd.toolkit.copy_on_write import CopyOnWriteRows

# An id, a span, and the key's share of a table that is a quarter to a half full.
_BYTES_PER_KEY = 28


class KeyIndex:
    """Numbers keys 0, 1, 2, ... in the order they are added, and remembers their names.

    Args:
        keys: Keys to add at once.
    """

    def __init__(self, keys: Keys | None = None) -> None:
        self._store = Keys.of([])
        self._count = self._text_size = 0
        self._table = index_table(self._store.ids, 0)
        if keys is not None:
            self.add(keys)

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> Keys:
        count, store = self._count, self._store
        return Keys(store.ids[:count], store.spans[:count], store.text[: self._text_size])

    @property
    def nbytes(self) -> int:
        return self._count * _BYTES_PER_KEY + self._text_size

    def find(self, keys: Keys) -> Ints:
        """Each key's number, or -1 for one that was never added."""
        return _find(self._table, self._store.ids, keys.ids)

    def count_with(self, keys: Keys) -> int:
        """How many keys there would be after adding these."""
        return self._count + int(np.count_nonzero(self.find(keys.distinct[0]) < 0))

    def add(self, keys: Keys) -> Ints:
        """Each key's number, giving new keys the next ones."""
        numbers = self.find(keys)
        missing = np.flatnonzero(numbers < 0)
        if len(missing):
            new, codes = keys[missing].distinct
            numbers[missing] = self._count + codes
            self._append(new)
        return numbers

    def _append(self, new: Keys) -> None:
        text, spans = gather_text(new.text, new.spans, self._text_size)
        start, store = self._count, self._store
        self._store = store = Keys(
            _extend(store.ids, start, new.ids),
            _extend(store.spans, start, spans),
            _extend(store.text, self._text_size, text),
        )
        self._count += len(new)
        self._text_size += len(text)
        if 2 * self._count > len(self._table):
            self._table = index_table(store.ids[: self._count], self._count)
        else:
            _insert(self._table, store.ids, start, self._count)


class _Storage:
    """A table's keys and rows. `rows` may have unused room at its end."""

    def __init__(self, keys: Keys, rows: Floats) -> None:
        self.index, self.rows = KeyIndex(keys), rows
        #: The number of keys at which rows of zeros are next dropped.
        self.next_sweep = max(1024, 2 * len(keys))
        #: Lazy copies that still read `rows`.
        self.copies: WeakSet[CopyOnWriteRows] = WeakSet()
        #: Whether the rows are ordered by id, and none is zero.
        self.is_sorted = False
        #: Whether a view of `rows` was given out, so that they must not change.
        self.is_viewed = False

    @property
    def used(self) -> Floats:
        return self.rows[: len(self.index)]

    def move_to(self, rows: Floats) -> None:
        """Take another array. Lazy copies keep the old one, which no longer changes."""
        self.rows, self.copies, self.is_viewed = rows, WeakSet(), False


class _LazyCopy(NamedTuple):
    keys: Keys
    rows: CopyOnWriteRows

    def materialize(self) -> _Storage:
        """Most copies are only read. Laid out as `view` gives them, they need no second copy."""
        order = np.argsort(self.keys.ids)
        rows = self.rows.materialize(order)
        live = _drop_zero_rows(rows)
        storage = _Storage(self.keys[order[live]], rows)
        storage.is_sorted = True
        return storage


class KeyedTable:
    """A matrix with a row for each key: a `Part` of a linear sketch.

    A row of zeros is the same as no row, and is dropped, so deleted keys cost nothing. A deep
    copy is copy-on-write: it returns at once, and the first thread to use it does the copying.

    Args:
        width: The number of columns.

    >>> table = KeyedTable(2)
    >>> table.add(Keys.of(["a", "b", "a"]), np.array([[1.0, 2], [3, 4], [-1, -2]]))
    >>> keys, rows = table.items()
    >>> keys.names(), rows.tolist()
    (['b'], [[3.0, 4.0]])
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._content: _Storage | _LazyCopy = _Storage(Keys.of([]), np.zeros((0, width)))

    def _storage(self) -> _Storage:
        """The keys and rows. If this table is a lazy copy, they are copied now."""
        if isinstance(self._content, _LazyCopy):
            self._content = self._content.materialize()
        return self._content

    def __len__(self) -> int:
        return len(self._storage().index)

    @property
    def nbytes(self) -> int:
        return len(self) * self.width * 8 + self._storage().index.nbytes

    def count_with(self, keys: Keys) -> int:
        """How many rows there would be with these keys, counting zeros not yet dropped."""
        return self._storage().index.count_with(keys)

    def planned_bytes(self, keys: int) -> int:
        """Bytes once the table has this many keys, their text aside."""
        return keys * (self.width * 8 + _BYTES_PER_KEY)

    def locate(self, keys: Keys) -> tuple[Floats, Ints]:
        """An array, and the keys' rows of it, which may be written until the next call or copy."""
        if len(self) >= self._storage().next_sweep:
            self._sweep()
        storage, used = self._storage(), len(self)
        slots = storage.index.add(keys)
        if len(self) > len(storage.rows):
            storage.move_to(with_room(storage.rows, used, len(self)))
        elif storage.is_viewed:
            storage.move_to(storage.rows.copy())
        storage.is_sorted = False
        for lazy in storage.copies:
            lazy.preserve(slots)
        return storage.rows, slots

    def add(self, keys: Keys, rows: Floats) -> None:
        """Add `rows[i]` to the row of `keys[i]`. Keys may repeat."""
        if rows.shape != (len(keys), self.width):
            raise ValueError(f"expected shape {(len(keys), self.width)}, got {rows.shape}")
        _add_rows(*self.locate(keys), np.ascontiguousarray(rows))

    def get(self, keys: Keys) -> Floats:
        """The keys' rows, with zeros for a key that has none."""
        storage = self._storage()
        slots = storage.index.find(keys)
        rows = np.zeros((len(keys), self.width))
        rows[slots >= 0] = storage.rows[slots[slots >= 0]]
        return rows

    def items(self) -> tuple[Keys, Floats]:
        """A copy of the nonzero rows, ordered by id so that arrival order leaves no trace."""
        storage = self._storage()
        keys, live = storage.index.keys, _nonzero_rows(storage.used)
        live = live[np.argsort(keys.ids[live])]
        return Keys.concatenate([keys[live]]), storage.rows[live]

    def view(self) -> tuple[Keys, Floats]:
        """`items`, but read-only. It takes no memory if the table is an unchanged copy."""
        storage = self._storage()
        keys, rows = (storage.index.keys, storage.used) if storage.is_sorted else self.items()
        storage.is_viewed = storage.is_sorted
        rows.flags.writeable = False
        return keys, rows

    def __iadd__(self, other: Self) -> Self:
        theirs = other._storage()
        self.add(theirs.index.keys, theirs.used)
        return self

    def __imul__(self, factor: float) -> Self:
        storage = self._storage()
        if storage.copies or storage.is_viewed:
            storage.move_to(storage.used.copy())
        storage.used[...] *= factor
        storage.is_sorted = False
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> KeyedTable:
        storage, twin = self._storage(), object.__new__(type(self))
        twin.width = self.width
        twin._content = _LazyCopy(storage.index.keys, CopyOnWriteRows(storage.used))
        storage.copies.add(twin._content.rows)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.width,), self.state()

    def __setstate__(self, state: State) -> None:
        self.restore(state)

    def state(self) -> State:
        # A snapshot's copy is written as it is. Other callers get rows that they may change.
        keys, rows = self.view() if self._storage().is_sorted else self.items()
        return {"ids": keys.ids, "spans": keys.spans, "text": keys.text, "rows": rows}

    def restore(self, state: State) -> None:
        if state["rows"].shape[1] != self.width:
            raise StateError(f"saved rows have width {state['rows'].shape[1]}, not {self.width}")
        keys = Keys(*(np.array(state[name]) for name in ("ids", "spans", "text")))
        count = len(state["rows"])  # With room, so that the next new key does not move them all.
        self._content = _Storage(keys, with_room(state["rows"], count, count + 1))

    def _sweep(self) -> None:
        """Drop the rows of zeros, if they are a tenth of the table or more."""
        storage = self._storage()
        live = _nonzero_rows(storage.used)
        if len(live) >= 0.9 * len(self):
            storage.next_sweep = 2 * len(self)
        elif storage.copies:
            self._content = _Storage(storage.index.keys[live], storage.rows[live])
        else:
            _drop_zero_rows(storage.used)
            self._content = _Storage(storage.index.keys[live], storage.rows)


def _drop_zero_rows(rows: Floats) -> Ints:
    """Move the other rows to the front, and return where they were. Zeros fill the rest."""
    live = _nonzero_rows(rows)
    if len(live) < len(rows):
        for block in row_blocks(len(live), rows.shape[1]):
            rows[block] = rows[live[block]]
        rows[len(live) :] = 0
    return live


def _extend(array: Any, used: int, tail: Any) -> Any:
    array = with_room(array, used, used + len(tail))
    array[used : used + len(tail)] = tail
    return array


@fallback(lambda call: len(call.ids))
@kernel
def _find(table: Any, known: Ints, ids: Ints) -> Ints:
    numbers = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        numbers[i] = table[probe(table, known, ids[i])]
    return numbers


@fallback(lambda call: call.end - call.start)
@kernel
def _insert(table: Any, known: Ints, start: int, end: int) -> None:
    for number in range(start, end):
        table[probe(table, known, known[number])] = number


@fallback(lambda call: call.rows.size // 20)
@kernel
def _add_rows(out: Floats, slots: Ints, rows: Floats) -> None:
    for i in range(len(slots)):
        target, source = out[slots[i]], rows[i]
        for j in range(len(source)):
            target[j] += source[j]


@fallback(lambda call: call.rows.size // 50)
@kernel
def _nonzero_rows(rows: Floats) -> Ints:
    live = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        for value in rows[i]:
            if value != 0:
                live[i] = True
                break
    return np.flatnonzero(live)
