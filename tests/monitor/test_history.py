"""The page's plots, across restarts."""

import pytest

from sketchd.monitor import history
from tests.jobs import eventually

JOB = """
[monitor]
port = 0
[sketches.n]
plugin = "norm"
group_by = "site"
window = { size = "1m" }
"""


def publish(watch, minutes, groups="ab"):
    for minute in minutes:
        for group in groups:
            cause = {"kind": "key", "key": f"host-{minute}", "value": 5, "expected": 2}
            result = {"value": minute, "causes": [cause]}
            watch.publish(result, 60 * minute, final=True, group=group)


def shown(watch, query=""):
    return watch.json(f"page.json?group.n=b&{query}")["sketches"][0]["shown"]


def values(watch):
    return [point[1] for point in shown(watch)["series"][0]["points"]]


def test_plots_and_causes_survive_a_restart_but_are_not_served_as_estimates(bench):
    first = bench(JOB)
    publish(first, [1, 2, 3])
    before = shown(first)
    first.monitoring.close()
    second = bench(JOB)
    assert shown(second) == before
    assert shown(second, "at.n=60000")["causes"] == [
        "The total for key host-2 rose to 5; about 2 is usual"
    ]
    assert second.json("estimates") == []
    publish(second, [4])
    assert values(second) == [1, 2, 3, 4]


def test_windows_that_come_again_after_a_crash_are_plotted_once(bench, tmp_path):
    publish(bench(JOB + '[state]\nevery = "1s"'), [1, 2, 3, 4])
    file = tmp_path / "kafka-history.json"
    eventually(lambda: file.exists() and b"host-4" in file.read_bytes())
    second = bench(JOB)
    publish(second, [3, 4, 5])
    assert values(second) == [1, 2, 3, 4, 5]


def test_the_file_stays_within_its_bound_and_keeps_the_newest(bench, tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_BYTES", 10_000)
    first = bench(JOB)
    publish(first, range(1, 301))
    first.monitoring.close()
    assert 4000 < (tmp_path / "kafka-history.json").stat().st_size <= 10_000
    assert values(bench(JOB))[-3:] == [298, 299, 300]


@pytest.mark.parametrize("fault", ["another definition", "damage"])
def test_a_history_that_does_not_fit_is_left_out(bench, tmp_path, fault):
    first = bench(JOB)
    publish(first, [1])
    first.monitoring.close()
    if fault == "damage":
        (tmp_path / "kafka-history.json").write_text('{"n": {"tra')
    assert shown(bench(JOB if fault == "damage" else JOB.replace("1m", "2m"))) is None
