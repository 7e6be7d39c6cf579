"""Finds out whether a field holds event times, and which settings read them."""

import re
import time
from itertools import product
from typing import Any

import numpy as np

from sketchd.config import Stream
from sketchd.decode.formats.column_builder import ColumnBuilder
from sketchd.decode.times.reader import TimeReader
from sketchd.sampling.profile import Field
from sketchd.sampling.roles import has_time_name

_YEAR = 31_557_600_000
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1(\d{4}|\d\d)(?!\d)([^\d]+(?=\d))?")
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p", "%H:%M:%S%z")


def time_settings(field: Field) -> list[dict[str, str]]:
    """Each way to read the field as plausible times: none, one, or two if it is ambiguous."""
    if field.is_list or field.is_boolean:
        return []
    values = field.present[:: max(len(field.present) // 500, 1)]
    now = time.time() * 1000
    # Many other numbers fall between 1990 and now, so a nameless one must be recent.
    is_doubtful = bool(field.numbers) and not has_time_name(field)
    earliest = now - 12 * _YEAR if is_doubtful else 20 * _YEAR if field.numbers else 0
    for options in _options(field, values[0]):
        if found := [o for o in options if _fits(values, o, earliest, now + 15 * _YEAR)]:
            return found
    return []


def _options(field: Field, example: Any) -> list[list[dict[str, str]]]:
    """Groups of settings, to be tried in turn."""
    options: list[list[dict[str, str]]] = [[{}]]
    if field.numbers and has_time_name(field):
        if {"day", "days", "date"} & set(field.words):
            options.append([{"time_unit": "d"}])
        options.append([{"time_format": "%Y%m%d%H"}])
    elif match := _DATE.match(str(example)):
        mark, year, between = match[1], "%Y" if len(match[2]) == 4 else "%y", match[3]
        dates = [mark.join((*order, year)) for order in (("%d", "%m"), ("%m", "%d"))]
        clocks = [between.replace("%", "%%") + clock for clock in _CLOCKS] if between else [""]
        options += [[{"time_format": d + c} for d, c in product(dates, [each])] for each in clocks]
    return options


def _fits(values: list[Any], settings: dict[str, str], earliest: float, latest: float) -> bool:
    table = ColumnBuilder(1)
    for value in values:
        table.add([value], None, 0, 1)
    stream = Stream.model_validate({"topic": "sample", "time": "time", **settings})
    times, fits = TimeReader(stream).read(table.columns(), 0)
    plausible = fits & (times >= earliest) & (times <= latest)
    # One date that fails is enough to tell days from months.
    return bool(np.mean(plausible) >= (1 if "time_format" in settings else 0.9))
