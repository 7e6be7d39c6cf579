"""Reads a column as event times, by a stream's `time_unit`, `time_format` and `time_zone`."""

from contextlib import suppress
from datetime import UTC, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.api.key_ids import identify
from sketchd.config import Stream
from sketchd.decode.columns import FLOAT, INT, TEXT, Columns
from sketchd.decode.times import compiled, connect, layouts, zones
from sketchd.decode.times.compiled import AMBIGUOUS, INSTANT, LOCAL, UNREAD
from sketchd.decode.times.parts import TimeError
from sketchd.decode.times.time_format import TimeFormat
from sketchd.native import Ints, Mask

#: The start of the year 9000 leaves room for a window's end to be written as a date.
LAST_TIME = 221_845_392_000_000
_LONGEST_TEXT = 200
_A_TIME = "an epoch time or a date and time, from 1970 on"
_NO_TEXT = np.frombuffer(b"", np.uint8)


class TimeReader:
    """Turns a stream's time field into epoch milliseconds.

    Args:
        stream: Its `time_unit`, `time_format` and `time_zone` apply. A bad format raises
            `ConfigError`.
    """

    def __init__(self, stream: Stream) -> None:
        self._unit = compiled.UNITS[stream.time_unit] if stream.time_unit else 0
        self._format = TimeFormat(stream.time_format) if stream.time_format else None
        self._zone: tzinfo = ZoneInfo(stream.time_zone) if stream.time_zone else UTC

    def read(self, columns: Columns, slot: int) -> tuple[Ints, Mask]:
        """The times in one column, and which cells held one."""
        kinds, cells = columns.kinds[slot], columns.cells[slot]
        if self._format:
            outcomes, times = np.full(len(kinds), UNREAD, np.uint8), np.zeros(len(kinds), np.int64)
        else:
            outcomes, times = compiled.read_times(kinds, cells, columns.text, self._unit)
        if self._zone is not UTC and (local := outcomes == LOCAL).any():
            times[local] = zones.from_local(times[local].clip(max=LAST_TIME + 10**8), self._zone)
        fits = (outcomes == INSTANT) | (outcomes == LOCAL)
        if not fits.all():
            for kind in (TEXT, INT, FLOAT) if self._format else (TEXT,):
                items = np.flatnonzero((outcomes == UNREAD) & (kinds == kind))
                times[items], fits[items] = self._parse_distinct(columns, slot, items), True
        fits &= (times >= 0) & (times < LAST_TIME)
        return times if fits.all() else np.where(fits, times, 0), fits

    def reason(self, value: Any) -> str:
        """What was expected in place of a refused value, and the fix. It follows "expected"."""
        if connect.is_not_an_instant(value):
            return "a date or a timestamp; point `time` at a column that holds one"
        if self._is_ambiguous(value):
            return (
                'one meaning, but these digits fit two: set time_unit = "s" for an epoch time, or '
                'time_format = "%Y%m%d%H" for a date and an hour'
            )
        general = f"a time like {self._format.text!r}, from 1970 on" if self._format else _A_TIME
        try:
            self._parse(value)
        except TimeError as error:
            return str(error)
        except ValueError:
            if isinstance(value, str) and not self._format:
                return f'{_A_TIME}. For another layout, set time_format, such as "%d/%m/%Y %H:%M"'
        return general

    def _parse_distinct(self, columns: Columns, slot: int, items: Ints) -> Ints:
        """The times of items of one kind, or -1. Each distinct value is parsed once."""
        ids = columns.cells[slot, items]
        if len(items) and columns.kinds[slot, items[0]] == TEXT:
            identify(columns.text, ids.copy(), ids)
        _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
        times = np.full(len(first), -1)
        for at, item in enumerate(items[first].tolist()):
            with suppress(ValueError):
                times[at] = self._parse(columns.value(slot, item))
        return times[inverse]

    def _parse(self, value: Any) -> int:
        if isinstance(value, str) and len(value) <= _LONGEST_TEXT:
            text = " ".join(value.split())  # Java puts a narrow no-break space before AM.
            return (self._format or layouts).parse(text, self._zone)
        if self._format and type(value) in (int, float) and value % 1 == 0:
            return self._format.parse(str(int(value)).zfill(self._format.digits), self._zone)
        raise ValueError("not a time")

    def _is_ambiguous(self, value: Any) -> bool:
        if self._format or not isinstance(value, str | int | float):
            return False
        try:
            cells = np.array([float(value)]).view(np.int64)
        except (OverflowError, ValueError):
            return False
        outcomes, _ = compiled.read_times(np.array([FLOAT], np.uint8), cells, _NO_TEXT, self._unit)
        return bool(outcomes[0] == AMBIGUOUS)
