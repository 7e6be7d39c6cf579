"""The live page in a real browser, on real plugins' results."""

import re
from contextlib import closing

import numpy as np
import pytest

import sketchd
from tests.jobs import PASSWORD, eventually
from tests.monitor.browser import Browser

MARKUP = "<img src=x onerror=document.title='run'>"
JOB = """
[streams.m]
row = "src"
col = "dst"
[monitor]
port = 0
[alerts.high]
sketch = "n"
above = 10
description = "<b>Traffic</b> is high."
runbook = "https://wiki.example/high"
[sketches]
n = { plugin = "norm", input = "s", group_by = "site", window = { size = "1m" } }
heavy = { plugin = "sparse_recovery", input = "s" }
factors = { plugin = "low_rank", input = "m", k = 2 }
fit = { plugin = "regression", input = "m", target = "2" }
"""
START = 1767603600


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with closing(Browser(tmp_path_factory.mktemp("chromium"))) as browser:
        yield browser


@pytest.fixture
def watch(bench):
    watch = bench(JOB)
    for minute in range(20):
        for group, value in (("calm", 4), (MARKUP, 4 + minute)):
            result = {"value": value, "low": 0.8 * value, "high": 1.25 * value}
            watch.publish(
                result, START + 60 * minute, final=True, group=group, updates=100 + minute
            )
    watch.publish({"value": 1}, START + 60 * 20, final=False, group="calm")

    keys = [MARKUP, "a\u202eb\nc", "long" * 200]
    heavy = sketchd.create("sparse_recovery", k=3, key_bytes=64).add([30, -20, 10], keys).estimate()
    watch.publish(heavy.result, START, sketch="heavy", warnings=[MARKUP])
    batch = sketchd.UpdateBatch.of([MARKUP, "b"], ["x", "y"], [5, 2])
    watch.publish(sketchd.solve("low_rank", batch, k=2).result, START, sketch="factors")
    features = np.random.default_rng(0).normal(size=(50, 2))
    fit = sketchd.solve("regression", np.c_[features, features @ [2, -3]], target=2, d=2)
    watch.publish(fit.result, START, sketch="fit")
    return watch


def card(number, selector):
    return f".sketch:nth-child({number}) {selector}"


def test_it_draws_each_kind_of_result_with_nothing_from_outside(browser, watch):
    browser.visit(url := watch.status.monitor_url)
    assert browser.texts(card(1, ".series p"))[0] == "23recently 4 to 22"
    assert browser.run("document.querySelector('.series .band').getBBox().height") > 50
    assert browser.texts(card(1, ".legend span")) == ["recent range", "margin of error"]
    assert browser.texts(".limit") == ["alert above 10"]
    assert browser.texts(".rules .badge") == ["firing"]
    assert browser.texts(card(2, ".amount")) == ["30", "-20", "10"]
    assert browser.texts(card(3, "[aria-label=Spectrum] text")) == ["5", "2"]
    assert browser.texts(card(4, ".amount")) == ["2", "-3"]
    assert browser.texts(card(3, ".factors .dim")) == ["source", "destination"] * 2
    assert browser.texts(card(2, "h3")) == ["Total of the heaviest key", "Heaviest keys"]
    assert not re.search(r"\w_\w|\.0\b", " ".join(browser.texts(".sketch h3, .facts .dim")))
    eventually(lambda: browser.texts("#rate .figure") == ["0"])

    requests = [event["request"]["url"] for event in browser.heard("Network.requestWillBeSent")]
    assert f"{url}page.js" in requests
    assert all(request.startswith((url, "data:")) for request in requests)
    assert browser.heard("Runtime.exceptionThrown", "Log.entryAdded") == []


def test_keys_stay_text_and_fit_a_phone(browser, watch):
    browser.visit(watch.status.monitor_url, width=390)
    assert browser.texts(card(2, ".key"))[:2] == [MARKUP, r"a\u{202e}b\u{a}c"]
    assert browser.texts(card(3, ".key")) == [MARKUP, "x", "b", "y"]
    assert browser.texts(".warning") == [MARKUP]
    assert browser.texts("[name=group] option") == [MARKUP, "calm"]
    assert MARKUP in browser.texts(".events")[0]
    assert MARKUP in browser.texts(".verdict h2")[0]
    assert browser.texts("img, .verdict b") == []
    assert browser.run("document.documentElement.scrollWidth") <= 390


def test_it_follows_choices_and_estimates_and_says_when_the_engine_is_gone(browser, watch):
    def shows(value):
        eventually(lambda: browser.texts(card(1, ".figure")) == [value])

    def choose(name, value):
        browser.run(f"""{{
            const select = document.querySelector("[name={name}]");
            select.value = "{value}";
            select.dispatchEvent(new Event("change", {{bubbles: true}}));
        }}""")

    browser.visit(watch.status.monitor_url)
    choose("group", "calm")
    shows("4")
    choose("window", "open")
    shows("1")
    watch.publish({"value": 2.5}, START + 60 * 20, final=False, group="calm")
    shows("2.5")
    watch.monitoring.close()
    eventually(lambda: browser.texts("#phase") == ["not answering"])
    assert browser.texts(".verdict h2") == ["sketchd is not answering"]


def test_it_opens_with_what_is_wrong_in_the_readers_time(browser, watch):
    browser.call("Emulation.setTimezoneOverride", timezoneId="Asia/Tokyo")
    browser.visit(watch.status.monitor_url)
    said = f"In site {MARKUP}: Overall size was 11 at 18:06 on 5 Jan, above the limit of 10"
    assert browser.texts("#phase.firing") == ["1 firing"]
    assert browser.texts(".verdict > :not(.links)") == [said, "<b>Traffic</b> is high."]
    assert browser.texts(".verdict a[href='https://wiki.example/high']") == ["Runbook"]

    watch.publish({"value": 1}, START + 60 * 20, final=True, group=MARKUP)
    eventually(lambda: browser.texts("#phase") == ["running"])
    assert browser.texts(".verdict > *") == ["Nothing is wrong", f"Last alert: {said}"]
    watch.status.phase = "standing by"
    eventually(lambda: "This is a standby" in browser.texts(".verdict h2")[0])
    watch.status.ends_time = 0.0
    eventually(lambda: browser.texts("#phase") == ["needs attention"])
    assert "may miss alerts" in browser.texts(".verdict h2")[0]


def test_a_chosen_window_has_its_own_value_and_count(browser, watch):
    def shows(value, footer):
        eventually(lambda: browser.texts(card(1, ".figure")) == [value])
        assert browser.texts(card(1, "footer"))[0].startswith(footer)

    watch.status.sketches["n"].updates = 10**6
    browser.call("Emulation.setTimezoneOverride", timezoneId="UTC")
    browser.visit(watch.status.monitor_url, width=390)
    shows("23", "119 updates from 2026-01-05 09:18 to 09:19")
    browser.click(".verdict a")
    shows("11", "107 updates from 2026-01-05 09:06 to 09:07")
    browser.click(card(1, "[name=earlier]"))
    shows("10", "106 updates")
    browser.click(card(1, f".probe[data-at='{START + 60}000']"))
    shows("6", "102 updates")
    browser.click(card(1, "[name=latest]"))
    shows("23", "119 updates")


def test_it_takes_the_readers_colours(browser, watch):
    browser.visit(watch.status.monitor_url)
    red = "parseInt(getComputedStyle(document.body).{}.slice(4))"
    for scheme, (bright, dim) in {
        "dark": ("color", "backgroundColor"),
        "light": ("backgroundColor", "color"),
    }.items():
        browser.prefer(scheme)
        assert browser.run(red.format(bright)) > 200 > 50 > browser.run(red.format(dim))


def test_a_browser_logs_in_with_the_token_as_its_password(bench, browser):
    watch = bench(JOB.replace("port = 0", f'port = 0\ntoken = "{PASSWORD}"'))
    watch.publish({"value": 1}, START, sketch="heavy")
    url = watch.status.monitor_url
    # A login in the address answers the challenge as the dialog does, and is kept as that is.
    browser.call("Page.navigate", url=f"{url.replace('//', f'//me:{PASSWORD}@')}metrics")
    eventually(lambda: "sketchd_problems" in (browser.run("document.body?.innerText") or ""))
    browser.visit(url)
    assert len(browser.texts(".sketch")) == 4


ANOMALY = """
[streams.m]
row = "src"
col = "host"
value = 1
[monitor]
port = 0
[sketches]
n = { plugin = "anomaly", input = "m", window = { size = "1m" } }
[alerts]
odd = { sketch = "n", unusual = true, runbook = "javascript:document.title='run'" }
"""


def test_an_unusual_rule_has_its_band_and_each_window_its_causes(browser, bench):
    def publish(minute, score, high, key):
        cause = {"kind": "row", "key": key, "value": 4100, "expected": 12, "measure": "spread"}
        verdict = {"low": high and 0, "high": high, "firing": bool(high and score > high)}
        result = {"score": score, "causes": [cause]}
        watch.publish(result, START + 60 * minute, final=True, unusual={"odd": verdict})

    watch = bench(ANOMALY)
    publish(2, 1, None, "first")
    browser.call("Emulation.setTimezoneOverride", timezoneId="UTC")
    browser.visit(watch.status.monitor_url, width=390)
    assert browser.texts(".verdict h2") == ["Still learning what is usual"]

    for window in [(3, 1, 2, "W" * 5000), (4, 1, 2, "third"), (5, 9, 2, MARKUP)]:
        publish(*window)
    said = f"Source {MARKUP} reached 4,100 hosts at 09:04 on 5 Jan; about 12 is usual"
    eventually(lambda: browser.texts(".verdict h2") == [said])
    assert browser.texts(".series p:first-of-type") == ["9expected 0 to 2"]
    assert browser.run("document.querySelector('.expected').getBBox().height") > 10
    assert (len(browser.texts(".unusual")), browser.texts("img, [href^=java], .ranking")) == (1, [])
    assert 'bound="high",field="score",group="",sketch="n"} 2' in watch.get("metrics")[1]

    browser.click(f".probe[data-at='{START + 120}000']")
    said = f"Source {'W' * 200}… reached 4,100 hosts; about 12 is usual"
    eventually(lambda: browser.texts(".causes li") == [said])
    assert browser.run("document.documentElement.scrollWidth") <= 390
