"""State with a row for every key seen, where the keys are not known in advance."""

from __future__ import annotations

from typing import Any, Self
from weakref import ref

import numpy as np

from sketchd.api.key_ids import gather_text
from sketchd.api.keys import Keys, index_table, probe
from sketchd.api.sketch import State
from sketchd.errors import StateError
from sketchd.native import Floats, Ints, kernel
from sketchd.toolkit.frozen import FrozenRows

# An id, a span, and the key's share of a table that is a quarter to a half full.
_BYTES_PER_KEY = 28
_LARGE = 32 * 2**20


class KeyIndex:
    """Numbers keys 0, 1, 2, ... in the order they are added, and remembers their names."""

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


class KeyedTable:
    """A matrix with `width` columns and a row for each key: a `Part` of a linear sketch.

    A row of zeros is the same as no row, and is dropped, so deleted keys cost nothing. A deep
    copy returns at once, and does its work when first used, on the thread that uses it.

    >>> table = KeyedTable(2)
    >>> table.add(Keys.of(["a", "b", "a"]), np.array([[1.0, 2], [3, 4], [-1, -2]]))
    >>> keys, rows = table.items()
    >>> keys.names(), rows.tolist()
    (['b'], [[3.0, 4.0]])
    """

    _rows: Floats
    _next_sweep: int
    #: Unfinished copies that read `_rows`.
    _copies: list[ref[FrozenRows]]

    def __init__(self, width: int) -> None:
        self.width = width
        self._load(Keys.of([]), np.zeros((0, width)))

    def __len__(self) -> int:
        return len(self._index)

    @property
    def nbytes(self) -> int:
        return len(self) * self.width * 8 + self._index.nbytes

    def planned_bytes(self, keys: int) -> int:
        """Bytes once the table has this many keys, their text aside."""
        return keys * (self.width * 8 + _BYTES_PER_KEY)

    def locate(self, keys: Keys) -> tuple[Floats, Ints]:
        """An array, and the keys' rows of it, which may be written until the next call or copy."""
        if len(self) >= self._next_sweep:
            self._sweep()
        used = len(self)
        slots = self._index.add(keys)
        if len(self) > len(self._rows):
            self._rows, self._copies = _with_room(self._rows, used, len(self)), []
        for frozen in self._waiting():
            frozen.keep(slots)
        return self._rows, slots

    def add(self, keys: Keys, rows: Floats) -> None:
        """Add `rows[i]` to the row of `keys[i]`. Keys may repeat."""
        if rows.shape != (len(keys), self.width):
            raise ValueError(f"expected shape {(len(keys), self.width)}, got {rows.shape}")
        _add_rows(*self.locate(keys), np.ascontiguousarray(rows))

    def get(self, keys: Keys) -> Floats:
        """The keys' rows, with zeros for a key that has none."""
        slots = self._index.find(keys)
        rows = np.zeros((len(keys), self.width))
        rows[slots >= 0] = self._rows[slots[slots >= 0]]
        return rows

    def items(self) -> tuple[Keys, Floats]:
        """A copy of the nonzero rows, ordered by id so that arrival order leaves no trace."""
        keys = self._index.keys
        live = self._live()
        live = live[np.argsort(keys.ids[live])]
        return Keys.concatenate([keys[live]]), self._rows[live]

    def __iadd__(self, other: Self) -> Self:
        self.add(other._index.keys, other._rows[: len(other)])
        return self

    def __imul__(self, factor: float) -> Self:
        if self._waiting():
            self._rows, self._copies = self._rows[: len(self)].copy(), []
        self._rows[: len(self)] *= factor
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> KeyedTable:
        frozen, twin = FrozenRows(self._rows[: len(self)]), object.__new__(type(self))
        self._copies = [*map(ref, self._waiting()), ref(frozen)]
        vars(twin).update(width=self.width, _unfinished=(self._index.keys, frozen))
        return twin

    def __getattr__(self, name: str) -> Any:
        """Reached only for what a copy lacks until it is finished."""
        if name.startswith("__") or "_unfinished" not in vars(self):
            raise AttributeError(name)
        keys, frozen = self._unfinished
        self._load(keys, frozen.thaw())
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.width,), self.state()

    def __setstate__(self, state: State) -> None:
        self.restore(state)

    def state(self) -> State:
        keys, rows = self.items()
        return {"ids": keys.ids, "spans": keys.spans, "text": keys.text, "rows": rows}

    def restore(self, state: State) -> None:
        if state["rows"].shape[1] != self.width:
            raise StateError(f"saved rows have width {state['rows'].shape[1]}, not {self.width}")
        keys = Keys(*(np.array(state[name]) for name in ("ids", "spans", "text")))
        self._load(keys, np.array(state["rows"]))

    def _load(self, keys: Keys, rows: Floats) -> None:
        self._index, self._rows, self._copies = KeyIndex(keys), rows, []
        vars(self).pop("_unfinished", None)
        self._next_sweep = max(1024, 2 * len(keys))

    def _waiting(self) -> list[FrozenRows]:
        return [frozen for copy in self._copies if (frozen := copy())]

    def _live(self) -> Ints:
        return _nonzero_rows(self._rows[: len(self)])

    def _sweep(self) -> None:
        live = self._live()
        if len(live) < 0.9 * len(self):
            self._load(self._index.keys[live], self._rows[live])
        else:
            self._next_sweep = 2 * len(self)


def _with_room(array: Any, used: int, needed: int) -> Any:
    if needed <= len(array):
        return array
    # The spare room is untouched zero pages, which take no memory until written. A large array
    # asks for much of it, because updates wait for each move.
    factor = 64 if array.nbytes >= _LARGE else 2
    try:
        grown = np.zeros((max(needed, factor * len(array)), *array.shape[1:]), array.dtype)
    except MemoryError:
        grown = np.zeros((max(needed, 2 * len(array)), *array.shape[1:]), array.dtype)
    grown[:used] = array[:used]
    return grown


def _extend(array: Any, used: int, tail: Any) -> Any:
    array = _with_room(array, used, used + len(tail))
    array[used : used + len(tail)] = tail
    return array


@kernel
def _find(table: Any, known: Ints, ids: Ints) -> Ints:
    numbers = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        numbers[i] = table[probe(table, known, ids[i])]
    return numbers


@kernel
def _insert(table: Any, known: Ints, start: int, end: int) -> None:
    for number in range(start, end):
        table[probe(table, known, known[number])] = number


@kernel
def _add_rows(out: Floats, slots: Ints, rows: Floats) -> None:
    for i in range(len(slots)):
        target, source = out[slots[i]], rows[i]
        for j in range(len(source)):
            target[j] += source[j]


@kernel
def _nonzero_rows(rows: Floats) -> Ints:
    live = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        for value in rows[i]:
            if value != 0:
                live[i] = True
                break
    return np.flatnonzero(live)
