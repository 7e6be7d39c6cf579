"""Gathers each row or column of a `whole` stream into one message."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from sketchd.config import Stream
from sketchd.decode.formats.paths import ABSENT, field_value
from sketchd.errors import LogChangedError
from sketchd.files.blocks import Fault
from sketchd.files.fields import prefixes
from sketchd.files.rows import Rows


def gather(pieces: Iterable[Rows], stream: Stream, resume_at: int, unit: str) -> Iterator[Rows]:
    """Give each run of one key the offset of its first entry, and refuse a key that comes back."""
    what, fields = ("row", stream.row) if stream.whole == "rows" else ("column", stream.col)
    names = [*(fields or ()), *filter(None, [stream.retract])]
    if stream.sql and not stream.fields.keys() >= set(names):
        # The query makes the keys, so each record must be whole already, as in JSON.
        yield from pieces
        return
    firsts: dict[tuple[object, ...], int] = {}
    latest: tuple[object, ...] = ()
    # The last run, which the next piece may continue.
    held: list[Rows] = []
    for rows in pieces:
        offsets, at = np.empty_like(rows.offsets), 0
        for key, run in groupby(zip(*(_keys(rows, name, stream) for name in names), strict=True)):
            stop, offset = at + len(list(run)), int(rows.offsets[at])
            if None in key[: len(fields or ())]:
                problem = f"names no {what}, so some {what} is not whole; fill it in"
                raise Fault(offset, problem, unit)
            if key != latest and key in firsts:
                raise Fault(
                    offset,
                    f"{what} {key[0]!r} was already on {unit} {firsts[key] + 1}, and whole = "
                    f'"{stream.whole}" needs its entries together; sort the file by {what}',
                    unit,
                )
            first = firsts.setdefault(key, offset)
            if first < resume_at <= rows.offsets[stop - 1]:
                raise LogChangedError(
                    f"{unit} {resume_at + 1} adds to {what} {key[0]!r}, which an earlier run "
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


def _keys(rows: Rows, field: str, stream: Stream) -> list[str | None]:
    """A field of each row, as text that is equal where the decoder's keys are."""
    holder = next((prefix for prefix in prefixes(field) if prefix in rows.columns), None)
    values = rows.columns[holder] if holder else [None] * len(rows.offsets)
    if holder and holder != field:
        values = [field_value({holder: value}, field) for value in values]
    default = stream.defaults.get(field)
    filled = (default if v is None or v is ABSENT or v == "" else v for v in values)
    return [
        None if v is None else str(int(v) if isinstance(v, float) and v.is_integer() else v)
        for v in filled
    ]
