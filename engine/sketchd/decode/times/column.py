"""Reads a column as event times."""

from sketchd.config import Stream
from sketchd.decode.columns import Columns
from sketchd.decode.times.reader import LAST_TIME, TimeReader
from sketchd.native import Ints, Mask

__all__ = ["LAST_TIME", "times"]


def times(items: Columns, slot: int, unit: str | None) -> tuple[Ints, Mask]:
    stream = Stream.model_validate({"topic": "t", "time": "t", "time_unit": unit})
    return TimeReader(stream).read(items, slot)
