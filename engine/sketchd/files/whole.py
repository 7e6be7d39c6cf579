"""Gathers each row or column of a `whole` stream into one message."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from sketchd.config import Stream
from sketchd.errors import LogChangedError
from sketchd.files.blocks import Fault
from sketchd.files.rows import Rows


def gather(pieces: Iterable[Rows], stream: Stream, resume_at: int) -> Iterator[Rows]:
    """Give each run of one key the offset of its first entry, and refuse a key that comes back."""
    what, fields = ("row", stream.row) if stream.whole == "rows" else ("column", stream.col)
    names = [*(fields or ()), *filter(None, [stream.retract])]
    firsts: dict[tuple[object, ...], int] = {}
    latest: tuple[object, ...] = ()
    # The last run, which the next piece may continue.
    held: list[Rows] = []
    for rows in pieces:
        offsets, at = np.empty_like(rows.offsets), 0
        for key, run in groupby(zip(*(rows.columns[name] for name in names), strict=True)):
            stop, offset = at + len(list(run)), int(rows.offsets[at])
            if "" in key[: len(fields or ())]:
                raise Fault(offset, f"names no {what}, so some {what} is not whole; fill it in")
            if key != latest and key in firsts:
                raise Fault(
                    offset,
                    f"{what} {str(key[0])!r} was already on line {firsts[key] + 1}, and whole = "
                    f'"{stream.whole}" needs its entries together; sort the file by {what}',
                )
            first = firsts.setdefault(key, offset)
            if first < resume_at <= rows.offsets[stop - 1]:
                raise LogChangedError(
                    f"line {resume_at + 1} adds to {what} {str(key[0])!r}, which an earlier run "
                    "took as whole; remove the saved state to start again"
                )
            offsets[at:stop], at, latest = first, stop, key
        held.append(replace(rows, offsets=offsets))
        if len(offsets) and (cut := int(offsets[-1])) > held[0].start:
            rows = Rows.join(held)
            yield rows.between(rows.start, cut)
            held = [rows.between(cut, rows.end)]
    if held:
        yield Rows.join(held)
