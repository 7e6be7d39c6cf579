"""What a run of messages amounts to, for one view of a stream."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.log import Rejection
from sketchd.native import Ints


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


@dataclass(frozen=True, eq=False)
class Updates:
    """A batch, with what the engine knows of each update and a sketch does not.

    `owners` is the message that each came from. `times` (epoch ms) is set if a sketch has a
    window or a half-life, and `groups` if the view has `group_by`.
    """

    batch: UpdateBatch
    owners: Ints
    times: Ints | None = None
    groups: Keys | None = None
    rejections: tuple[Rejection, ...] = ()
    stats: DecodeStats = field(default_factory=DecodeStats)

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, which: Ints) -> Updates:
        return Updates(
            self.batch[which],
            self.owners[which],
            None if self.times is None else self.times[which],
            None if self.groups is None else self.groups[which],
        )

    def merged(self, other: Updates) -> Updates:
        """With the updates of other messages of the same run, in the order of the log."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        times = [u.times for u in (self, other) if u.times is not None]
        groups = [u.groups for u in (self, other) if u.groups is not None]
        both = Updates(
            UpdateBatch.concatenate([self.batch, other.batch]),
            np.concatenate([self.owners, other.owners]),
            np.concatenate(times) if times else None,
            Keys.concatenate(groups) if groups else None,
        )
        return both[np.argsort(both.owners, kind="stable")]
