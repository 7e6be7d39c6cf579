"""Offsets from UTC: written out, named, or taken from a stream's `time_zone`."""

from datetime import datetime, timedelta, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from sketchd.native import Ints

EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
#: Abbreviations with one meaning, in hours east of UTC.
ABBREVIATIONS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MET": 1,
    "MEST": 2, "EET": 2, "EEST": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "PKT": 5, "WIB": 7,
    "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PDT": -7, "MST": -7,
    "MDT": -6, "EST": -5, "EDT": -4, "BRT": -3,
}  # fmt: skip
# Each is used by zones that are hours apart: PST, for one, in California and the Philippines.
_SHARED = ("AST", "BST", "CDT", "CST", "IST", "PST", "SST")


def since_epoch(local: datetime, offset: timedelta) -> int:
    return (local - EPOCH - offset) // _MILLISECOND


def offset_at(local: datetime, zone: tzinfo) -> timedelta:
    """In an hour that the zone repeats or skips, this is the offset from before the change."""
    return zone.utcoffset(local) or timedelta()


def from_local(times: Ints, zone: tzinfo) -> Ints:
    """Epoch milliseconds of local times that were counted as if they were in UTC."""
    minutes, inverse = np.unique(times // 60_000, return_inverse=True)
    offsets = [offset_at(EPOCH + timedelta(minutes=m), zone) for m in minutes.tolist()]
    return times - np.array([offset // _MILLISECOND for offset in offsets], np.int64)[inverse]


@lru_cache(maxsize=256)
def written_offset(text: str) -> timedelta:
    """Reads Z, +1, +01, +0100, +01:00 and +01:00:00."""
    digits = text[1:].replace(":", "")
    digits = digits.zfill(len(digits) + len(digits) % 2).ljust(6, "0")
    hours, minutes, seconds = int(digits[:2]), int(digits[2:4]), int(digits[4:])
    if hours > 23 or minutes > 59 or seconds > 59:
        raise ValueError("no such offset")
    return timedelta(hours=hours, minutes=minutes, seconds=seconds) * (-1 if text[0] == "-" else 1)


def named_offset(name: str, local: datetime, zone: tzinfo) -> timedelta | None:
    """The offset of Europe/Paris or CET at a local time. `zone` settles what CST stands for."""
    if "/" in name:
        return offset_at(local, ZoneInfo(name)) if name in _regions() else None
    name = name.upper()
    for moment in (local, local.replace(fold=1)):  # The name tells a repeated hour's two apart.
        if (zone.tzname(moment) or "").upper() == name:
            return offset_at(moment, zone)
    if name in ABBREVIATIONS:
        return timedelta(hours=ABBREVIATIONS[name])
    # The database calls many zones just "+04", for which Java still prints letters.
    has_no_letters = not (zone.tzname(local) or "").isalpha()
    return offset_at(local, zone) if has_no_letters and name not in _SHARED else None


_regions = cache(available_timezones)
