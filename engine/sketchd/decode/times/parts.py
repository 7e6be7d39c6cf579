"""The parts of a written time, as named groups of regular expressions, and the time they make."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta, tzinfo

from sketchd.decode.times import zones

# Spelled out, since `calendar` follows the machine's locale.
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTH_NUMBERS = {name[:3]: number for number, name in enumerate(_MONTHS, 1)}


def _names(group: str, names: tuple[str, ...]) -> str:
    return f"(?P<{group}>{'|'.join(dict.fromkeys((*names, *(name[:3] for name in names))))})"


MONTH_NAME = _names("month", (*_MONTHS, "sept"))
WEEKDAY = _names("weekday", _WEEKDAYS)
FRACTION = r"(?P<fraction>\d+)"
HALF_DAY = r"(?P<half_day>[ap]\.?m\.?)"
OFFSET = r"(?P<offset>z|[+-]\d\d(?::?\d\d){0,2}|[+-]\d(?::\d\d)?)"
ZONE_NAME = r"(?P<zone>[a-z]+(?:/[\w+-]+){1,2}|[a-z]{3,5}|ut|z)"


class TimeError(ValueError):
    """A time that is refused for a known cause. The message says what was expected."""


def pattern(source: str) -> re.Pattern[str]:
    return re.compile(source, re.ASCII | re.IGNORECASE)


def milliseconds(parts: Mapping[str, str | None], zone: tzinfo) -> int:
    """The epoch time of a match's groups. `zone` applies if they name none."""
    local = _local(parts)
    if written := parts.get("offset"):
        offset = zones.written_offset(written)
    elif name := parts.get("zone"):
        if (named := zones.named_offset(name, local, zone)) is None:
            raise TimeError(
                f"an offset, since {name!r} is not the name of one zone alone; or set time_zone to "
                'the zone that the producer means by it, such as "America/Chicago"'
            )
        offset = named
    else:
        offset = zones.offset_at(local, zone)
    fraction = int((parts.get("fraction") or "")[:3].ljust(3, "0"))
    return zones.since_epoch(local, offset) + fraction


def _local(parts: Mapping[str, str | None]) -> datetime:
    written_year, month = parts["year"] or "", parts.get("month") or "1"
    year, hour = int(written_year), int(parts.get("hour") or 0)
    if len(written_year) == 2:
        year += 1900 if year >= 69 else 2000  # As POSIX has it.
    if half_day := parts.get("half_day"):
        is_afternoon = half_day[0] in "pP"
        if hour > 12 and not (is_afternoon and hour < 24):
            raise ValueError("no such hour")
        hour = hour % 12 + 12 * is_afternoon
    local = datetime(
        year,
        _MONTH_NUMBERS.get(month[:3].lower()) or int(month),
        int(parts.get("day") or 1),
        hour,
        int(parts.get("minute") or 0),
        int(parts.get("second") or 0),
    )
    if day_of_year := parts.get("day_of_year"):
        if not 1 <= int(day_of_year) <= datetime(year, 12, 31).timetuple().tm_yday:
            raise ValueError("no such day")
        local = local.replace(month=1, day=1) + timedelta(int(day_of_year) - 1)
    weekday = parts.get("weekday")
    if weekday and not _WEEKDAYS[local.weekday()].startswith(weekday.lower()):
        raise TimeError(
            f"a weekday that fits the date, which is a {_WEEKDAYS[local.weekday()].title()}"
        )
    return local
