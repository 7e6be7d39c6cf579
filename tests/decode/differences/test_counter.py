import msgpack
import numpy as np
import pytest

from tests.offline import NOW, Offline, in_batches, totals_of

COUNTER = 'counter = ["host", "port"]\nkey = "host"\nvalue = "n"\n'


def reading(n, host="a", port=0, **more):
    return {"host": host, "port": port, "n": n, **more}


@pytest.mark.parametrize("seed", range(3))
def test_the_stream_gets_the_increases_through_restarts_of_counters_and_of_the_engine(seed):
    rng, job, last, increases = np.random.default_rng(seed), Offline(COUNTER), {}, []
    for batch in in_batches(rng, range(600)):
        readings = []
        for _ in batch:
            host, port, step = rng.integers([5, 2, 1000]).tolist()
            before = last.get((host, port))
            is_reset = before is not None and step < before and rng.random() < 0.1
            last[host, port] = step if is_reset else step + (10**12 if before is None else before)
            increases += [(host, step)] * (before is not None)
            readings.append(reading(last[host, port], host, port))
        assert job.send(*readings).restart().result == totals_of(increases)
    assert job.warning == ""


@pytest.mark.parametrize("write", [int, str])
@pytest.mark.parametrize("start", [2**53, 2**63 - 2, 2**64 - 5])
@pytest.mark.parametrize("format", ["json", "msgpack"])
def test_large_integer_totals_lose_no_digit(format, start, write):
    readings = [reading(write(start + step)) for step in (0, 1, 3, 4)]
    values = readings if format == "json" else map(msgpack.packb, readings)
    assert Offline(f'{COUNTER}format = "{format}"').send(*values).result == {"a": 4}


def test_totals_may_have_fractions():
    assert Offline(COUNTER).send(*map(reading, [1, 2.5, "3.25", 4, 0.5])).result == {"a": 3.5}


def test_each_of_several_columns_is_a_counter():
    job = Offline('counter = "host"\nrow = "host"\ncolumns = ["rx", "tx"]')
    job.send(*({"host": "a", "rx": rx, "tx": tx} for rx, tx in [(10, 500), (11, 600), (15, 20)]))
    assert job.result == {"a": 5 + 120}


def test_a_negative_total_is_refused_and_changes_nothing():
    job = Offline(COUNTER).send(*map(reading, [5, -1, 7]))
    assert job.result == {"a": 2} and "never negative" in job.rejections[0]


def test_a_skipped_record_is_no_reading():
    job = Offline(COUNTER + 'where = { name = "net" }')
    job.send(
        reading(5, name="net"), reading(1, name="disk"), {"name": "cpu"}, reading(7, name="net")
    )
    assert (job.result, job.rejections) == ({"a": 2}, [])


def test_with_a_time_field_a_reading_that_is_sent_again_is_no_restart():
    job = Offline(COUNTER + 'time = "t"')
    job.send(*(reading(100 + n, t=NOW + n) for n in (0, 1, 2, 1, 2, 3)))
    assert job.result == {"a": 3}


def test_an_increase_belongs_to_the_window_of_its_later_reading():
    job = Offline(COUNTER, 'window = { size = "1m" }').send(reading(10), reading(11))
    assert list(job.send(reading(15), at=NOW + 60_000).answers().values()) == [{"a": 1}, {"a": 4}]


def test_readings_out_of_order_across_partitions_warn():
    job = Offline(COUNTER, partitions=2).send(reading(9), at=NOW + 1).send(reading(5), partition=1)
    assert job.result == {} and "out of order across partitions" in job.warning


@pytest.mark.parametrize("unit", [1, 0.5])
def test_readings_that_a_fast_clock_holds_back_warn(unit):
    job = Offline(COUNTER).send(reading(unit), reading(3 * unit), at=2 * NOW)
    assert job.send(reading(unit)).warning == ""  # One that is sent again.
    assert "check the producers' clocks" in job.send(reading(51 * unit)).restart().warning


def test_two_series_under_one_id_warn_and_rare_restarts_do_not():
    mixed = [reading(base + n) for n in range(20) for base in (10**9, 50)]
    assert "20 of 39 readings were lower" in Offline(COUNTER).send(*mixed).restart().warning
    assert Offline(COUNTER).send(*(reading(n % 30) for n in range(600))).warning == ""
