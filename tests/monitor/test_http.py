import json
import re
import socket
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from sketchd.errors import SketchdError
from sketchd.monitor.estimate_cache import HISTORY
from tests.jobs import Job, eventually

NORM = '[monitor]\nport = 0\n[sketches.n]\nplugin = "norm"\n'
GROUPED = f'{NORM}group_by = "site"\n'
STREAM = '[streams.s]\ntopic = "$topic"\nkey = "key"\n'


def samples(text, name):
    families = text_string_to_metric_families(text)
    return {
        tuple(s.labels.values()): s.value for f in families for s in f.samples if s.name == name
    }


@pytest.mark.parametrize("role", ["engine", "worker", "reducer"])
def test_it_answers_before_the_broker_does(tmp_path, fetch, role):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        job = Job(f"127.0.0.1:{deaf.getsockname()[1]}", tmp_path).configure(STREAM + NORM)
        with job.running(role=role) as estimates:
            url = eventually(lambda: estimates.status.monitor_url)
            assert url.startswith("http://127.0.0.1:")
            assert fetch(f"{url}healthz") == (200, "ok\n")
            assert fetch(f"{url}readyz") == (503, "starting\n")
            assert fetch(f"{url}estimates") == (200, "[]")
            assert json.loads(fetch(f"{url}page.json")[1])["role"] == role
            assert samples(fetch(f"{url}metrics")[1], "sketchd_lag_offsets") == {}
    with pytest.raises(OSError, match="refused"):
        fetch(url)


def test_a_busy_port_names_the_setting(bench):
    port = bench(NORM).status.monitor_url.rstrip("/").rpartition(":")[2]
    with pytest.raises(SketchdError, match=rf"monitor\.port: {port} is in use.*0 takes any"):
        bench(NORM.replace("port = 0", f'port = "{port}"'))


def test_without_its_table_there_is_no_server(bench):
    assert bench('[sketches.n]\nplugin = "norm"').status.monitor_url is None


def test_only_a_stopped_sketch_is_unhealthy(bench):
    watch = bench(NORM)
    assert watch.get("readyz") == (200, "ok\n")
    watch.status.ends_time = 0.0
    assert watch.get("readyz") == (503, "Kafka is not answering\n")
    assert watch.get("healthz")[0] == 200
    watch.status.sketches["n"].failure = "out of memory"
    assert watch.get("healthz") == (503, "n: out of memory\n")
    assert samples(watch.get("metrics")[1], "sketchd_sketch_up") == {("n",): 0}


def test_requests_that_are_refused(bench):
    watch = bench(NORM)
    assert watch.get("page/../board.py")[0] == 404
    assert watch.get("estimates?sketch=nn") == (404, "No sketch 'nn'. Did you mean 'n'?\n")
    assert watch.get("estimates", Host="another.example:9464")[0] == 403
    assert [watch.get("", Host=host)[0] for host in ("localhost:1", "[::1]:1")] == [200, 200]


def test_each_group_has_an_open_and_a_final_window_until_it_leaves(bench):
    watch = bench(GROUPED + 'window = { size = "1m" }')
    for group in "ab":
        watch.publish({"value": 1}, 60, final=True, group=group)
        watch.publish({"value": 2, "high": None}, 120, final=False, group=group)
    assert [e["result"]["value"] for e in watch.json("estimates?sketch=n&group=b")] == [1, 2]
    numbers = samples(watch.get("metrics")[1], "sketchd_estimate")
    assert (len(numbers), numbers["value", "a", "n", "open"]) == (4, 2)
    for at in (120, 180, 240):
        watch.publish({"value": 3}, at, final=True, group="a")
    assert {e["group"] for e in watch.json("estimates")} == {"a"}


def test_large_results_and_long_runs_leave_the_page_and_the_metrics_small(bench):
    watch, keys = bench(NORM), [f"key {i}" for i in range(50_000)]
    result = {
        "value": 1.0,
        "coefficients": dict(zip(keys, map(float, range(len(keys))), strict=True)),
        "items": [{"key": key * 100, "value": 1} for key in keys[:5000]],
        "curve": np.ones(len(keys)),
        "row_keys": keys,
        "u": np.ones((len(keys), 4)),
    }
    for at in range(3 * HISTORY):
        watch.publish(result, at)
    assert len(watch.get("page.json")[1]) < 20_000 > len(watch.get("metrics")[1])
    shown = watch.json("page.json")["sketches"][0]["shown"]
    assert len(shown["series"][0]["points"]) == HISTORY
    assert shown["panels"][0]["rows"][0] == ["key 49999", 49999]
    assert watch.json("estimates")[0]["result"]["row_keys"] == keys


def test_the_manual_lists_every_metric(bench):
    served = re.findall(r"^# TYPE (sketchd_\w+)", bench(NORM).get("metrics")[1], re.MULTILINE)
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text("utf-8")
    assert set(served) == set(re.findall(r"^\| `(sketchd_\w+)`", manual, re.MULTILINE))
