"""Events and causes as sentences."""

import pytest

from sketchd.api.registry import installed
from sketchd.config import Stream, load_config
from sketchd.monitor.wording import cause_sentence, summary

FLOWS = Stream(topic="t", row="src", col="net.dst", value="bytes")
PAIRS = Stream(topic="t", key=["user", "film"], value=1)
TABLE = Stream(topic="t", columns=["cpu", "load"])


@pytest.mark.parametrize(
    ("stream", "cause", "said"),
    [
        (FLOWS, ("row", "a", 2e8, 1e5), "Bytes for source a rose to 200 million; about 100,000"),
        (FLOWS, ("col", "b", 90, 2, "spread"), "Destination b was reached by 90 sources; about 2"),
        (FLOWS, ("row", "a", 1, 40, "spread"), "Source a reached 1 destination; about 40"),
        (
            FLOWS,
            ("cell", "a|b", 7, 0),
            "Bytes for source a and destination b rose to 7; little or none",
        ),
        (PAIRS, ("key", "ann|42", 0, 9), "Records for user ann and film 42 fell to 0; about 9"),
        (PAIRS, ("key", "a|b|c", 3, 1), "Records for user|film a|b|c rose to 3; about 1"),
        (TABLE, ("field", "cpu", 0.50012, 0.5), "cpu rose to 0.5001; about 0.5"),
        (TABLE, ("field", "a\u202e\n", -4, 1), r"a\u202e\n fell to -4; about 1"),
    ],
)
def test_each_kind_of_cause(stream, cause, said):
    cause = dict(zip(["kind", "key", "value", "expected", "measure"], cause, strict=False))
    assert cause_sentence(cause, stream) == f"{said} is usual"


@pytest.mark.parametrize(
    ("window", "fields", "said"),
    [
        ('size = "1m"', {"above": 29.99}, "was 30 at 09:04 UTC on 5 Jan, above the limit of 29.99"),
        (
            'size = "1m"',
            {"expected": {"low": 40, "high": 55}},
            "fell to 30 at 09:04 UTC on 5 Jan; 40 to 55 is usual",
        ),
        ('size = "1m"', {"expected": {"low": None, "high": 5}}, "; up to 5 is usual"),
        ('size = "1m"', {"state": "resolved"}, "Back to normal at 09:04 UTC on 5 Jan"),
        ('size = "1m", time_zone = "Europe/Paris"', {"below": 40}, "at 10:04 CET on 5 Jan, below"),
        ('size = "1m", every = "10s"', {"below": 40}, "in the window to 09:05:00 UTC"),
    ],
)
def test_events_without_causes(tmp_path, window, fields, said):
    job = f'[streams.s]\n[sketches.n]\nplugin = "norm"\nwindow = {{ {window} }}'
    (tmp_path / "job.toml").write_text(job)
    event = {
        **dict.fromkeys(["group", "above", "below", "time"]),
        "state": "firing",
        "sketch": "n",
        "field": "value",
        "value": 30.0,
        "window": {"start": "2026-01-05T09:04:00Z", "end": "2026-01-05T09:05:00Z"},
    }
    assert said in summary(event | fields, load_config(tmp_path / "job.toml").sketches["n"])


def test_every_built_in_method_has_labels():
    types = [type_ for methods in installed().plugins.values() for type_ in methods.values()]
    assert [type_ for type_ in types if not type_.labels] == []


@pytest.mark.parametrize(
    ("fired", "then", "said"),
    [
        (90, 15, "Back to normal"),
        (90, 88, "The change is still there"),
        (0, 25, "Back to normal"),
        (0, 1, "The change is still there"),
    ],
)
def test_a_change_that_was_learned_is_not_called_normal_again(bench, fired, then, said):
    watch = bench(
        '[sketches.n]\nplugin = "norm"\nwindow = { size = "1m" }\n'
        '[alerts.odd]\nsketch = "n"\nunusual = true'
    )
    for minute, (value, low, high) in enumerate([(fired, 10, 20), *[(then, 0, 100)] * 10], 1):
        verdict = {"low": low, "high": high, "firing": not low <= value <= high}
        watch.publish({"value": value}, 60 * minute, final=True, unusual={"odd": verdict})
    assert watch.events[1]["summary"].startswith(said)
