"""Event times against `datetime`: written in many layouts, then whole and damaged."""

import re
from collections import Counter
from datetime import UTC, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

from benchmarks.fuzz.damage import guarded, mutated
from sketchd.config import Stream
from sketchd.decode.columns import Columns
from sketchd.decode.formats.column_builder import ColumnBuilder
from sketchd.decode.times import LAST_TIME, TimeReader, layouts

TIMES = 1000
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
ZONES = ["UTC", "Europe/Paris", "America/St_Johns", "Asia/Kathmandu", "Australia/Lord_Howe"]
LAYOUTS = [
    "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S,%f%z",
    "%Y-%m-%dT%H:%M%z", "%Y-%m-%d %H:%M:%S.%f %z", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S%z",
    "%d/%b/%Y:%H:%M:%S %z", "%a, %d %b %Y %H:%M:%S %z", "%a %b %d %H:%M:%S.%f %Y",
    "%a %b %d %H:%M:%S %z %Y", "%B %d, %Y at %I:%M:%S %p", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S",
]  # fmt: skip
FORMATS = ["%d/%m/%Y %H:%M", "%m-%d-%Y %I.%M.%S %p %z", "%Y%j%H", "%d%m%Y", "%A %d %B %Y %H%M%S.%f"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d([.,]\d+)?(Z|[+-]\d\d(:?[0-5]\d)?)?)?")


def read(values, **keys):
    """Each value's epoch milliseconds, or else the reason that it was refused."""
    builder = ColumnBuilder(1)
    for owner, value in enumerate(values):
        builder.add([value], None, owner, 1)
    built = builder.columns()
    columns = Columns(built.kinds, built.cells, built.owners, guarded(built.text, at_end=True))
    reader = TimeReader(Stream(topic="t", time="t", **keys))
    times, fits = reader.read(columns, 0)
    return [
        int(t) if fit else reader.reason(v) for v, t, fit in zip(values, times, fits, strict=True)
    ]


def check(seed):
    random = Random(seed)
    zone = ZoneInfo(random.choice(ZONES))
    # From 1990, since older offsets have seconds, and to 2099, where dates in digits end.
    moments = [
        (EPOCH + timedelta(seconds=random.uniform(6.4e8, 4.1e9))).astimezone(zone)
        for _ in range(TIMES)
    ]
    layout = random.choice(FORMATS)
    _check_whole([(m, layout) for m in moments], zone, time_format=layout)
    texts = _check_whole([(m, random.choice(LAYOUTS)) for m in moments], zone)
    texts += [moment.isoformat(random.choice("T ")) for moment in moments]
    damaged = [mutated(random, t.encode(), b"0123456789-:+.,/TZ ").decode("latin-1") for t in texts]
    verdicts = read(damaged, time_zone=zone.key)
    for text, verdict in zip(damaged, verdicts, strict=True):
        found = None if isinstance(verdict, str) else verdict
        if _ISO.fullmatch(text):
            assert found == _outcome(_iso, text, zone), f"{text!r} gave {verdict}"
        if text[4:5] == "-" and text == " ".join(text.split()):  # Both of our readers agree.
            assert found == _outcome(layouts.parse, text, zone), f"{text!r} gave {verdict}"
    refused = sum(isinstance(verdict, str) for verdict in verdicts)
    return Counter(times=2 * TIMES + len(damaged), refused=refused)


def _check_whole(cases, zone, **keys):
    texts = [moment.strftime(layout) for moment, layout in cases]
    verdicts = read(texts, time_zone=zone.key, **keys)
    for text, (_, layout), verdict in zip(texts, cases, verdicts, strict=True):
        assert verdict == _epoch(datetime.strptime(text, layout), zone), f"{text!r} gave {verdict}"
    return texts


def _epoch(moment, zone):
    return (moment.replace(tzinfo=moment.tzinfo or zone) - EPOCH) // timedelta(milliseconds=1)


def _iso(text, zone):
    return _epoch(datetime.fromisoformat(text), zone)


def _outcome(parse, text, zone):
    try:
        time = parse(text, zone)
    except ValueError:
        return None
    return time if 0 <= time < LAST_TIME else None
