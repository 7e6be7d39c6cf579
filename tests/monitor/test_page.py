"""The live page in a real browser, on real plugins' results."""

from contextlib import closing

import numpy as np
import pytest

import sketchd
from tests.jobs import eventually
from tests.monitor.browser import Browser

MARKUP = "<img src=x onerror=document.title='run'>"
JOB = """
[monitor]
port = 0
[alerts.high]
sketch = "n"
above = 10
[sketches.n]
plugin = "norm"
group_by = "site"
window = { size = "1m" }
""" + "".join(f'[sketches.{name}]\nplugin = "norm"\n' for name in ("heavy", "factors", "fit"))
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
            watch.publish(result, START + 60 * minute, final=True, group=group)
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
    assert browser.texts(card(1, ".series p")) == ["23between 18.4 and 28.75"]
    assert browser.run("document.querySelector('.series .band').getBBox().height") > 50
    assert browser.texts(".limit") == ["alert above 10"]
    assert browser.texts(".rules .badge") == ["firing"]
    assert browser.texts(card(2, ".amount")) == ["30", "-20", "10"]
    assert browser.texts(card(3, "[aria-label=Spectrum] text")) == ["5", "2"]
    assert browser.texts(card(4, ".amount")) == ["2", "-3"]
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
    assert browser.texts("img") == []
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


def test_it_takes_the_readers_colours(browser, watch):
    browser.visit(watch.status.monitor_url)
    red = "parseInt(getComputedStyle(document.body).{}.slice(4))"
    for scheme, (bright, dim) in {
        "dark": ("color", "backgroundColor"),
        "light": ("backgroundColor", "color"),
    }.items():
        browser.prefer(scheme)
        assert browser.run(red.format(bright)) > 200 > 50 > browser.run(red.format(dim))
