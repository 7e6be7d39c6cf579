import pytest

from benchmarks.fuzz.times import read
from sketchd.decode.times.connect import from_logical
from sketchd.decode.times.jackson import as_time


def test_jackson_lists():
    lists = [[2026, 3, 4], [2026, 3, 4, 10, 5], [2026, 3, 4, 10, 5, 7, 20_000_000]]
    expected = read(["2026-03-04T00:00Z", "2026-03-04T10:05Z", "2026-03-04T10:05:07.02Z"])
    assert read([as_time(each) for each in lists]) == read(as_time(lists)) == expected


@pytest.mark.parametrize("value", [[2026, 2, 30], [2026, 3], [2026, 3, 4, 1, 1, 1, 10**9]])
def test_a_jackson_list_that_is_no_time_is_refused_and_not_taken_for_a_block(value):
    assert "an epoch time" in read([as_time(value)])[0]


@pytest.mark.parametrize("value", [[1772618700] * 3, [1, 2, 3], [2000, 3000, 4000], [], 7, "x"])
def test_other_values_are_no_jackson_lists(value):
    assert as_time(value) == value


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("org.apache.kafka.connect.data.Date", 20516, "2026-03-04T00:00+01"),
        ("org.apache.kafka.connect.data.Timestamp", 1772618700123, "2026-03-04T10:05:00.123Z"),
        ("io.debezium.time.Date", 20516, "2026-03-04T00:00+01"),
        ("io.debezium.time.Timestamp", 86_400_000, "1970-01-02T00:00+01"),
        ("io.debezium.time.MicroTimestamp", 1772618700123456, "2026-03-04T10:05:00.123+01"),
        ("io.debezium.time.NanoTimestamp", 1772618700123999999, "2026-03-04T10:05:00.123+01"),
        ("io.debezium.time.IsoTimestamp", "2026-03-04T10:05:00Z", "2026-03-04T10:05+01"),
        ("io.debezium.time.ZonedTimestamp", "2026-03-04T10:05:00Z", "2026-03-04T10:05Z"),
        (None, 1772618700, "2026-03-04T10:05Z"),
    ],
)
def test_logical_types(name, value, expected):
    (found,) = read([from_logical(value, name)], time_zone="Europe/Paris")
    assert isinstance(found, int) and [found] == read([expected])


def test_logical_values_that_are_no_instants_are_refused():
    of_day = from_logical(36_300_000_000, "io.debezium.time.MicroTime")
    infinity = from_logical(9223372036825200000, "io.debezium.time.MicroTimestamp")
    reasons = read([of_day, infinity])
    assert "a date or a timestamp" in reasons[0] and "from 1970 on" in reasons[1]
