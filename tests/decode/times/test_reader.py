import time
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import pytest

from benchmarks.fuzz.times import check, read
from sketchd import ConfigError
from sketchd.decode.times import layouts, zones

AT = 1_772_618_700_000  # 2026-03-04 10:05 UTC
HOUR = 3_600_000
MIDNIGHT = AT - 10 * HOUR - 300_000

# The first three groups were printed by Java, Go and Node.js.
WITH_A_ZONE = {
    "2026-03-04T11:05:00.123+01:00[Europe/Paris]": 123, "2026-03-04T10:05Z[UTC]": 0,
    "Wed Mar 04 11:05:00 CET 2026": 0, "4 Mar 2026 10:05:00 GMT": 0,
    "Wed, 4 Mar 2026 15:50:00 +0545": 0, "2026-03-04T05:05:00.123-0500": 123,
    "March 4, 2026 at 5:05:00\u202fAM EST": 0, "2026-03-04+01:00": MIDNIGHT - AT - HOUR,
    "20260304+0100": MIDNIGHT - AT - HOUR,

    "2026-03-04 11:05:00.123 +0100 CET": 123, "2026-03-04 15:50:00.123 +0545 +0545": 123,
    "2026-03-04 10:05:00.279397265 +0000 UTC m=+0.002134018": 279,
    "Wed Mar  4 07:05:00 -03 2026": 0, "Wednesday, 04-Mar-26 11:05:00 CET": 0,

    "Wed Mar 04 2026 02:05:00 GMT-0800 (Pacific Standard Time)": 0,
    "Wed, 04 Mar 2026 10:05:00 GMT": 0,

    "[04/Mar/2026:10:05:00 +0000]": 0, "2026-03-04 10:05:00 UTC": 0, "20260304100500Z": 0,
    "2026-03-04 11:05:00.5+01": 500, "2026-03-04 11:05:00.1230000 +01:00": 123,
    "2026-03-04 18:05:00 +0800 CST": 0, "2026-03-04 11:05:00 Europe/Paris": 0,
    "/Date(1772618700000+0100)/": 0, "2026-03-04t10:05:00z": 0, AT: 0, str(AT // 1000): 0,
    AT * 10**6 + 999_999: 0, str(AT * 10**6 + 999_999): 0, AT / 1000 + 0.001: 1,
}  # fmt: skip
WITH_NO_ZONE = {
    "2026-03-04T10:05:00": 0, "2026-03-04 10:05:00,123": 123, "04 Mar 2026 10:05:00,123": 123,
    "Mar 4, 2026, 10:05:00\u202fAM": 0, "Mar  4 2026 10:05PM": 12 * HOUR, "2026/03/04 10:05:00": 0,
    "Mar 4 2026 12:05:00:123AM": 123 - 10 * HOUR, "[Wed Mar 04 10:05:00.123456 2026]": 123,
    "2026-03-04-10.05.00.123456": 123, "04-MAR-2026 10:05": 0, "20260304T100500": 0,
    "2026-03-04": MIDNIGHT - AT, "20260304": MIDNIGHT - AT, 20260304: MIDNIGHT - AT,
    202603041005: 0, 202603041006.0: 60_000, "20260304100500": 0, 20260304100500123: 123,
    "20260304100500123": 123,
}  # fmt: skip


@pytest.mark.parametrize(("zone", "east"), [(None, 0), ("Asia/Kolkata", 5.5)])
def test_time_zone_applies_only_to_times_that_name_none(zone, east):
    for times, shift in ((WITH_A_ZONE, 0), (WITH_NO_ZONE, east * HOUR)):
        found = dict(zip(times, read(list(times), time_zone=zone), strict=True))
        assert found == {value: AT + after - shift for value, after in times.items()}


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        ("03/04/2026", '"%d/%m/%Y" or "%m/%d/%Y"'),
        ("25.04.26 10:05", '"%d.%m.%y %H:%M"'),
        ("3/4/2026, 11:05:00 AM", '"%m/%d/%Y, %I:%M:%S %p"'),
        (2026030410, 'time_unit = "s"'),
        ("2026030410", 'time_format = "%Y%m%d%H"'),
        ("Wed Mar 04 10:05:00 CST 2026", "set time_zone"),
        ("2026-03-04 10:05 Mars/Tharsis", "set time_zone"),
        ("Thu, 04 Mar 2026 10:05:00 GMT", "Wednesday"),
        ("Mar  4 10:05:00", "year"),
        ("04-03-26", "time_format"),
        ("2026-03-04 10:05:00+00 BC", "an epoch time"),
        ("2026-03-04 13:05 AM", "an epoch time"),
        ("0000-00-00 00:00:00", "an epoch time"),
        ("0001-01-01T00:00:00Z", "from 1970 on"),
        (float("nan"), "an epoch time"),
        (2**63 - 1 << 9, "an epoch time"),
        (None, "an epoch time"),
    ],
)
def test_a_refusal_names_the_fix(value, advice):
    assert advice in read([value])[0]


def test_a_unit_settles_digits():
    assert read([2026030410, 20260304], time_unit="s") == [2026030410_000, 20260304_000]
    assert read([202603041005], time_unit="ms") == [202603041005]
    assert read([20516, "20516", 20516.5], time_unit="d") == [MIDNIGHT] * 2 + [MIDNIGHT + 12 * HOUR]
    assert read([20516], time_unit="d", time_zone="Europe/Paris") == [MIDNIGHT - HOUR]
    assert "from 1970 on" in read([AT], time_unit="d", time_zone="Europe/Paris")[0]


def test_time_zone_settles_abbreviations():
    for zone, text in {
        "America/Chicago": "04:05:00 CST", "Asia/Shanghai": "18:05:00 CST",
        "Asia/Kathmandu": "15:50:00 NPT",
    }.items():  # fmt: skip
        assert read([f"Wed Mar 04 {text} 2026"], time_zone=zone) == [AT]
    assert "'CST'" in read(["Wed Mar 04 04:05:00 CST 2026"], time_zone="Asia/Dubai")[0]


def test_the_abbreviations_that_need_no_zone_have_one_meaning_in_the_database():
    for zone in map(ZoneInfo, available_timezones()):
        for moment in (datetime(2024, 1, 15), datetime(2024, 7, 15)):
            if (hours := zones.ABBREVIATIONS.get(zone.tzname(moment))) is not None:
                assert zone.utcoffset(moment).total_seconds() == 3600 * hours, zone


def test_the_repeated_and_the_skipped_hour():
    in_utc = {
        "2026-10-25 02:30:00": "2026-10-25T00:30Z", "25 Oct 2026 02:30": "2026-10-25T00:30Z",
        "25 Oct 2026 02:30 CET": "2026-10-25T01:30Z", "2026-03-29 02:30:00": "2026-03-29T01:30Z",
        "29 Mar 2026 02:30": "2026-03-29T01:30Z",
    }  # fmt: skip
    assert read(list(in_utc), time_zone="Europe/Paris") == read(list(in_utc.values()))


@pytest.mark.parametrize(
    ("layout", "value", "expected"),
    [
        ("%d/%m/%Y %H:%M", "4/3/2026 10:05", AT),
        ("%D %I:%M:%S.%f %p %Z", "03/04/26 11:05:00.12 am CET", AT + 120),
        ("%Y%m%d%H", 2026030410, AT - 300_000),
        ("%d%m%Y", 4032026, MIDNIGHT),
        ("%Y%j", 2026063.0, MIDNIGHT),
    ],
)
def test_time_format(layout, value, expected):
    found, *refused = read([value, "2026-03-04", "2026111x", 0.5, True], time_format=layout)
    assert found == expected
    assert all(layout in reason for reason in refused)


@pytest.mark.parametrize(
    ("layout", "problem"),
    [
        ("%b %d %H:%M:%S", "no year"),
        ("yyyy-MM-dd", "no year"),
        ("%Y-%m-%d %Q", "unknown directive %Q"),
        ("%Y%", "unknown directive"),
        ("%s", "time_unit"),
        ("%Y-%M-%d", "not the month"),
        ("%F %H:%m", "month twice"),
        ("%F %I:%M", "no %p"),
    ],
)
def test_a_bad_time_format_is_refused(layout, problem):
    with pytest.raises(ConfigError, match=problem):
        read([], time_format=layout)


def test_the_machines_zone_plays_no_part(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/Chicago")
        time.tzset()
        plain, named = read(["4 Mar 2026 10:05", "4 Mar 2026 10:05 CST"])
    time.tzset()
    assert plain == AT and "time_zone" in named


def test_python_parses_each_distinct_text_once_and_no_iso_time(monkeypatch):
    parsed, parse = [], layouts.parse
    monkeypatch.setattr(layouts, "parse", lambda *given: parsed.append(given[0]) or parse(*given))
    values = ["4 Mar 2026 10:05 GMT", "2026-03-04T10:05:00Z", "2026-03-04 11:05:00+01", str(AT)]
    assert read(values * 50) == [AT] * 200
    assert parsed == values[:1]


def test_times_agree_with_datetime():
    seen = sum(map(check, range(5)), Counter())
    assert seen["times"] / 10 < seen["refused"] < seen["times"] / 2
