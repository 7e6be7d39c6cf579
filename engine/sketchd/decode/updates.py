"""The result of decoding messages for one view of a stream."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.decode.differences.changes import Changes
from sketchd.decode.row_batch import RowBatch
from sketchd.log import Rejection
from sketchd.native import Floats, Ints


@dataclass(frozen=True)
class DecodeStats:
    """What decoding saw besides the updates, from which estimates get their warnings."""

    #: Messages with a value, refused ones included.
    messages: int = 0
    #: Records that reached the stream's filters, and those that passed them.
    records: int = 0
    kept: int = 0
    #: For each field of `where` and `defaults`, the records that have it.
    present: dict[str, int] = field(default_factory=dict)
    #: Records that were accepted but look misread, counted under a sentence with cause and fix.
    suspects: dict[str, int] = field(default_factory=dict)
    #: Records that a query was given, and for each path in its `fields`, those that have it.
    queried: int = 0
    declared: dict[str, int] = field(default_factory=dict)

    def __add__(self, other: DecodeStats) -> DecodeStats:
        return DecodeStats(
            self.messages + other.messages,
            self.records + other.records,
            self.kept + other.kept,
            _added(self.present, other.present),
            _added(self.suspects, other.suspects),
            self.queried + other.queried,
            _added(self.declared, other.declared),
        )


def _added(first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
    total = Counter(first)
    total.update(second)  # Unlike +, this keeps the counts that are 0.
    return dict(total)


@dataclass(frozen=True, eq=False)
class Updates:
    """A batch of updates, with the details by which the engine routes each record's.

    A record is one update, or `width` of them where the stream lists `columns`. `len` counts
    updates, and indexing picks records. `owners` is each record's message. `times` (epoch ms) is
    set if a sketch has a window or a half-life, and `groups` if the view has `group_by`.
    """

    batch: UpdateBatch
    owners: Ints
    times: Ints | None = None
    groups: Keys | None = None
    rejections: tuple[Rejection, ...] = ()
    stats: DecodeStats = field(default_factory=DecodeStats)
    #: Set for a stream with `latest`, `counter` or `cdc`: what its `Differencer` works from.
    changes: Changes | None = None

    def __len__(self) -> int:
        return len(self.batch)

    @property
    def width(self) -> int:
        return self.batch.width if isinstance(self.batch, RowBatch) else 1

    def __getitem__(self, which: Ints | slice) -> Updates:
        batch = self.batch
        return Updates(
            batch.pick_rows(which) if isinstance(batch, RowBatch) else batch[which],
            self.owners[which],
            None if self.times is None else self.times[which],
            None if self.groups is None else self.groups[which],
        )

    def scaled(self, factors: Floats) -> UpdateBatch:
        """The batch, with each record times its factor."""
        batch = self.batch
        return batch.scale_rows(factors) if isinstance(batch, RowBatch) else batch.scaled(factors)

    def one_by_one(self) -> Updates:
        """With a record for each update."""
        records = np.arange(len(self.owners)).repeat(self.width)
        times = None if self.times is None else self.times[records]
        groups = None if self.groups is None else self.groups[records]
        return replace(
            self, batch=self.batch[:], owners=self.owners[records], times=times, groups=groups
        )
