"""A column of keys, held without a Python object for each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK, gather_text, identify
from sketchd.errors import InputError
from sketchd.native import Bytes, Ints, fallback, kernel, leaf

MAX_KEY_BYTES = 4096
_NO_TEXT = np.zeros(0, np.uint8)


@dataclass(frozen=True, eq=False)
class Keys:
    """Keys as 64-bit `ids` to compute with, and the text to name them by.

    `spans[i]` is `start << 24 | length` within `text`, or -1 where the key is the integer `ids[i]`.

    >>> keys = Keys.of([42, "42", "042"])
    >>> keys.names(), len(keys.distinct[0])
    (['42', '42', '042'], 2)
    """

    ids: Ints
    spans: Ints
    text: Bytes

    @classmethod
    def of(cls, keys: Keys | Iterable[Any]) -> Keys:
        """Keys from integers or strings."""
        if isinstance(keys, Keys):
            return keys
        if isinstance(keys, range):
            keys = np.arange(keys.start, keys.stop, keys.step)
        if isinstance(keys, np.ndarray) and np.can_cast(keys.dtype, np.int64):
            return cls(keys.astype(np.int64), np.full(len(keys), INTEGER), _NO_TEXT)
        encoded = [_encode(key) for key in keys]
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        spans = (np.cumsum(lengths) - lengths) << SPAN_BITS | lengths
        text = np.frombuffer(bytearray().join(encoded), np.uint8)
        ids = np.empty(len(spans), np.int64)
        identify(text, spans, ids)
        return cls(ids, spans, text)

    @classmethod
    def concatenate(cls, columns: Sequence[Keys]) -> Keys:
        """The columns end to end, with only the text that they use."""
        texts, spans, size = [], [], 0
        for column in columns:
            text, moved = gather_text(column.text, column.spans, size)
            texts.append(text)
            spans.append(moved)
            size += len(text)
        ids = np.concatenate([column.ids for column in columns])
        return cls(ids, np.concatenate(spans), np.concatenate(texts))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Any) -> Keys:
        """The keys picked by a slice, a mask or an array of positions."""
        return Keys(self.ids[which], self.spans[which], self.text)

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.spans.nbytes + self.text.nbytes

    def names(self) -> list[str]:
        """The keys as they were sent. This makes a string for each, so keep it off hot paths."""
        text = self.text.data
        return [
            str(key)
            if span == INTEGER
            else str(text[span >> SPAN_BITS : (span >> SPAN_BITS) + (span & SPAN_MASK)], "utf-8")
            for key, span in zip(self.ids.tolist(), self.spans.tolist(), strict=True)
        ]

    @cached_property
    def distinct(self) -> tuple[Keys, Ints]:
        """The distinct keys in order of appearance, and each key's position among them."""
        first, codes = _factorize(self.ids)
        return self[first], codes


def _encode(key: Any) -> bytes:
    if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
        raise InputError(f"a key must be a string or an integer, not {key!r}")
    encoded = str(key).encode()
    if len(encoded) > MAX_KEY_BYTES:
        raise InputError(f"a key has {len(encoded)} bytes; the limit is {MAX_KEY_BYTES}")
    return encoded


@leaf
def probe(table: Any, ids: Ints, key: int) -> int:
    """The cell of an open-addressed table that holds the key's position in `ids`, or else -1."""
    mask = len(table) - 1
    spread = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    cell = np.int64(((spread ^ (spread >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)) >> 32)
    cell &= mask
    while table[cell] >= 0 and ids[table[cell]] != key:
        cell = (cell + 1) & mask
    return cell  # type: ignore[return-value]


@fallback(lambda call: len(call.ids))
@kernel
def index_table(ids: Ints, room: int) -> Any:
    """A table for `probe` over distinct ids, at most half full once it holds `room` of them."""
    cells = 16
    while cells < 2 * room:
        cells *= 2
    table = np.full(cells, -1, np.int32)
    for position in range(len(ids)):
        table[probe(table, ids, ids[position])] = position
    return table


@fallback(lambda call: len(call.ids))
@kernel
def _factorize(ids: Ints) -> tuple[Ints, Ints]:
    seen, first, codes = np.empty_like(ids), np.empty_like(ids), np.empty_like(ids)
    count = i = 0
    while i < len(ids):
        # Growing by steps keeps the table in cache when few keys are distinct.
        table = index_table(seen[:count], min(len(ids), max(4 * count, 4096)))
        while i < len(ids) and 2 * count < len(table):
            cell = probe(table, seen, ids[i])
            if table[cell] < 0:
                table[cell], seen[count], first[count] = count, ids[i], i
                count += 1
            codes[i] = table[cell]
            i += 1
    return first[:count], codes
