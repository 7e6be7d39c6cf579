"""What decoding hands to a `Differencer`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchd.decode.columns import Columns
from sketchd.decode.differences.events import ChangeEvents
from sketchd.log import Partition
from sketchd.native import Ints, Mask


class Versions(NamedTuple):
    """Records by id. A version of an id is one record, or several in a row."""

    columns: Columns
    ids: Ints
    #: Whether the record is the first of its version.
    starts: Mask
    #: Whether the record is to be kept. A version with no such record deletes its id.
    is_kept: Mask

    def pick(self, which: Ints | Mask) -> Versions:
        return Versions(
            self.columns[which], self.ids[which], self.starts[which], self.is_kept[which]
        )

    def of_messages(self, run: slice, is_wanted: Mask) -> Versions:
        """Those of the wanted messages in a run."""
        owners = self.columns.owners
        first, last = np.searchsorted(owners, [run.start, run.stop])
        picked = first + np.flatnonzero(is_wanted[owners[first:last] - run.start])
        return self if len(picked) == len(owners) else self.pick(picked)


@dataclass(frozen=True, eq=False)
class Changes:
    """One partition's messages, for a stateful stream. The arrays and `events` go by message."""

    partition: Partition
    offsets: Ints
    timestamps: Ints
    is_tombstone: Mask
    #: The accepted records. For `cdc` with no `latest`, these are the rows with their signs.
    columns: Columns
    #: The same by id, with the removals, for `latest` and `counter`.
    versions: Versions | None
    events: ChangeEvents | None
    #: Whether a message's key was seen to differ from its id. A tombstone then names no id.
    key_is_not_id: bool
