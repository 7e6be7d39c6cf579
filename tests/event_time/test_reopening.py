"""What remembers the last final window must come back when windows are opened again."""

from sketchd.config import load_config
from sketchd.monitor.estimate_cache import EstimateCache
from sketchd.monitor.rule import Rule, moment
from sketchd.output.estimate import timestamp
from tests.event_time.streams import MINUTE, START, finals, span
from tests.event_time.test_windows import config, one
from tests.jobs import eventually

FAR = START + 100 * 365 * 1440 * MINUTE


def test_open_windows_are_published_again(job):
    job.configure(config('size = "1m"')).create_topic(1)
    job.send([one(FAR + i * MINUTE // 2) for i in range(8)])
    with job.running() as estimates:
        eventually(lambda: finals(estimates, "s"))
        job.send([one(START, 3), one(START + 1, 4)])
        reopened = eventually(lambda: estimates.last(offsets={job.topic: {"0": 10}}))
    assert span(reopened)[0] == START
    assert (reopened["result"]["value"], reopened["late"]) == (7, 0)
    assert not reopened["window"]["final"]


def test_alert_rules_and_the_cache_follow(tmp_path):
    alert = '[alerts.high]\nsketch = "s"\nabove = 10'
    (tmp_path / "job.toml").write_text(config().replace("$", "") + alert)
    job = load_config(tmp_path / "job.toml")
    rule, cache = Rule("high", job.alerts["high"], job.sketches["s"], None), EstimateCache(job, {})
    events = []
    for end, group in [(FAR, "fast"), (START, "ok"), (START + MINUTE, "ok")]:
        window = {"start": timestamp(end - MINUTE), "end": timestamp(end), "final": True}
        estimate = {"sketch": "s", "group": group, "window": window, "result": {"value": 11}}
        estimate |= {"time": timestamp(START), "offsets": {}, "updates": 1}
        events += rule.judge(estimate, 11)
        cache.publish(estimate)
    story = [(event["state"], event["group"]) for event in events]
    assert story == [("firing", "fast"), ("firing", "ok"), ("resolved", "fast")]
    (track,) = cache.tracks("s").values()
    assert moment(track.estimate) == START + MINUTE
