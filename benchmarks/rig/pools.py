"""A pool is a few records that a topic repeats, with the updates that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np

#: A message that holds this gets the number of its round there, in five digits.
ROUND = "<rnd>"


class Message(NamedTuple):
    value: bytes | None
    key: bytes | None = None
    headers: Sequence[tuple[str, bytes]] = ()


@dataclass(frozen=True)
class Pool:
    """Without `records`, each update is a record of its own: a row, a column and a value."""

    rows: Sequence
    cols: Sequence
    values: np.ndarray
    records: Sequence | None = None
    #: For each update, the position of its record.
    owners: np.ndarray | None = None

    @classmethod
    def of(cls, records, updates):
        """`updates(record)` gives a record's (row, col, value) triples."""
        found = [(*update, at) for at, record in enumerate(records) for update in updates(record)]
        rows, cols, values, owners = zip(*found, strict=True)
        return cls(rows, cols, np.array(values, float), records, np.array(owners))

    def __len__(self):
        return len(self.values if self.records is None else self.records)

    def __iter__(self):
        if self.records is not None:
            return iter(self.records)
        lists = (np.asarray(column).tolist() for column in (self.rows, self.cols, self.values))
        return ({"row": r, "col": c, "value": v} for r, c, v in zip(*lists, strict=True))

    def repeats(self, positions):
        """How often each update occurs below these offsets, one for each partition."""
        owners = np.arange(len(self)) if self.owners is None else self.owners
        return sum(at // len(self) + (owners < at % len(self)) for at in positions)


def skewed(rng, keys, head, count):
    """Keys from 1 up, by Zipf's law with the most frequent `head` share of them flattened."""
    weights = 1 / (np.arange(keys) + head * keys)
    return 1 + rng.choice(rng.permutation(keys), count, p=weights / weights.sum())


@cache
def ratings(users=610, films=9724, count=250_000):
    """About as skewed as MovieLens. Half-stars add up exactly."""
    rng = np.random.default_rng(0)
    rows, cols = skewed(rng, users, 0.015, count), skewed(rng, films, 0.005, count)
    return Pool(rows, cols, rng.integers(1, 11, count) / 2)


def one_each(pool, format):
    return map(getattr(msgspec, format).encode, pool)
