import time

import numpy as np
import pytest

from sketchd.decode.times import implausible

NOW = 1_772_618_700_000


@pytest.fixture(autouse=True)
def wall_clock(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOW / 1000)


@pytest.mark.parametrize(
    ("source", "odd", "advice"),
    [
        ("t", 0, "of zero"),
        ("t", 20_516_000, 'time_unit = "d"'),
        ("t", NOW // 1000, "set `time_unit`"),
        ("t", NOW + 3_590_000, "`time_zone`"),
        ("t", NOW * 10, "over a day ahead"),
        (None, 0, "no Kafka timestamp"),
        (None, NOW // 1000, "milliseconds"),
        (None, NOW * 10, "producer's clock"),
    ],
)
def test_each_cause_is_counted_and_names_its_fix(source, odd, advice):
    ((sentence, count),) = implausible(np.array([NOW, odd, 10**11, odd]), source).items()
    assert count == 2 and advice in sentence and sentence.startswith("have ")


@pytest.mark.parametrize("times", [[], [10**11, NOW, NOW + 60_000]])
def test_ordinary_times_raise_no_doubt(times):
    assert implausible(np.array(times, np.int64), "t") == {}
