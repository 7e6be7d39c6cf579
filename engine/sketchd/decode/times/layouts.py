"""The layouts of text that are read without `time_format`: those with only one meaning."""

from datetime import datetime, tzinfo

from sketchd.decode.times import zones
from sketchd.decode.times.parts import (
    FRACTION,
    HALF_DAY,
    MONTH_NAME,
    OFFSET,
    WEEKDAY,
    ZONE_NAME,
    TimeError,
    milliseconds,
    pattern,
)

_YEAR, _MONTH, _DAY = r"(?P<year>\d{4})", r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_NTH = rf"{_DAY}(?:st|nd|rd|th)?"
_WEEKDAY = rf"(?:{WEEKDAY},? )?"
# DB2 and Oracle put dots between the parts. SQL Server puts a colon before the milliseconds.
_CLOCK = (
    r"(?P<hour>\d\d?)(?::|\.(?=\d\d\.))(?P<minute>\d\d)"
    rf"(?:[:.](?P<second>\d\d)(?:(?:[.,]|:(?=\d{{3}}(?!\d))){FRACTION})?)?(?: ?{HALF_DAY})?"
)
# What follows an offset only repeats it: [Europe/Paris], (CET), or Go's CET and +0545.
_REMARK = r"(?: ?\[[^\]]+\])*(?: \([^)]+\)| [a-z]{3,5}| [+-]\d{2,4}| [a-z]+/[\w/+-]+)?"
_ZONE = rf"(?: ?(?:(?:gmt|utc?)?{OFFSET}{_REMARK}|\[?{ZONE_NAME}\]?))?"
_GO_MONOTONIC = r"(?: m=[+-][\d.]+)?"
# A dash leads to DB2's 10.05.00. Before 10:05 it begins the offset of a date.
_TIME = rf"(?:(?:[t_: ]|, | at | - |-(?=\d\d.\d\d.\d\d)){_CLOCK})?{_ZONE}{_GO_MONOTONIC}"

_LAYOUTS = [
    pattern(layout)
    for layout in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",  # 2026-03-04 10:05:00 +0000 UTC
        rf"{_WEEKDAY}{_NTH}[-/ ]?{MONTH_NAME},?[-/ ]?{_YEAR}{_TIME}",  # 04/Mar/2026:10:05:00 +0000
        rf"{_WEEKDAY}{MONTH_NAME}\.? {_NTH},? {_YEAR}{_TIME}",  # Mar 4, 2026, 10:05:00 AM
        rf"{_WEEKDAY}{MONTH_NAME} {_DAY} {_CLOCK}{_ZONE} {_YEAR}",  # Wed Mar 04 10:05:00 CET 2026
        rf"{_WEEKDAY}{MONTH_NAME} {_DAY} {_CLOCK} {_YEAR}{_ZONE}",  # Wed Mar 4 10:05:00 2026 +0100
        rf"{WEEKDAY}, {_DAY}-{MONTH_NAME}-(?P<year>\d\d){_TIME}",  # Wednesday, 04-Mar-26 10:05 GMT
        rf"{_WEEKDAY}{_YEAR}[-/ ]{MONTH_NAME}[-/ ]{_DAY}{_TIME}",  # 2026-Mar-04 10:05:00
        rf"{WEEKDAY},? {_YEAR}-{_MONTH}-{_DAY}{_TIME}",  # Wed 2026-03-04 10:05:00 UTC
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
        rf"(?:[.,]{FRACTION})?{_ZONE}",  # 20260304100500Z
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=[+z]){_ZONE}",  # 20260304+0100
    )
]
_DOT_NET = pattern(r"/Date\((\d{1,15})(?:[+-]\d{4})?\)/")
# Python takes any character for the T, even a digit or an offset's sign.
_OTHER_ISO = pattern(r"\d{4}-?(?:\d\d-?\d\d|W\d\d(?:-?\d)?)(?:[^\d+].*)?")
_DAY_OR_MONTH_FIRST = pattern(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b")
_NO_YEAR = pattern(rf"{_WEEKDAY}(?:{MONTH_NAME} {_DAY} )?{_CLOCK}{_ZONE}")


def parse(text: str, zone: tzinfo) -> int:
    """Epoch milliseconds, or a `ValueError`. `zone` applies if the text names none."""
    if text.startswith("[") and text.endswith("]"):  # As in an access log.
        text = text[1:-1]
    for layout in _LAYOUTS:
        if match := layout.fullmatch(text):
            return milliseconds(match.groupdict(), zone)
    if match := _DOT_NET.fullmatch(text):
        return int(match[1])
    if _OTHER_ISO.fullmatch(text):
        moment = datetime.fromisoformat(text)
        local = moment.replace(tzinfo=None)
        return zones.since_epoch(local, zones.offset_at(local, moment.tzinfo or zone))
    # 25/04/2026 is refused too, or a topic would be read on some days of the month alone.
    if match := _DAY_OR_MONTH_FIRST.match(text):
        year, clock = "%Y" if len(match[2]) == 4 else "%y", _clock_format(text[match.end() :])
        first, second = (match[1].join((*order, year)) for order in (("%d", "%m"), ("%m", "%d")))
        raise TimeError(
            "a date that shows which number is the month; set "
            f'time_format = "{first}{clock}" or "{second}{clock}"'
        )
    if _NO_YEAR.fullmatch(text):
        raise TimeError("a time with its date and year; remove `time` to use Kafka's timestamp")
    raise ValueError("unknown layout")


def _clock_format(text: str) -> str:
    """The directives for what follows a date, so that the advice can be pasted."""
    match = pattern(rf"\D+{_CLOCK}{_ZONE}").fullmatch(text)
    if not match:
        return ""
    directives = {
        "hour": "%I" if match["half_day"] else "%H", "minute": "%M", "second": "%S",
        "fraction": "%f", "half_day": "%p", "offset": "%z", "zone": "%Z",
    }  # fmt: skip
    for name, directive in reversed(directives.items()):
        if match[name]:
            text = text[: match.start(name)] + directive + text[match.end(name) :]
    return text
