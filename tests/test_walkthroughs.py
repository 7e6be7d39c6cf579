"""Each page of docs/walkthroughs, with its own script and config, against NumPy."""

import io
import json
import shutil
import subprocess
import sys
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import svds

from benchmarks.datasets import data_path, kos
from sketchd.config import load_config
from sketchd.upload import upload
from tests.jobs import eventually, json_lines

ROOT = Path(__file__).parent.parent


@pytest.fixture
def walk(job, monkeypatch):
    """Makes one of configs/ the job's own."""

    def use(config):
        for name, value in {"KAFKA": job.address, "TOPIC": job.topic, "MONITOR_PORT": "0"}.items():
            monkeypatch.setenv(name, value)
        shutil.copy(ROOT / "configs" / config, job.path)
        job.create_topic()

    return use


def script(name, *arguments):
    command = [sys.executable, ROOT / "docs/walkthroughs" / name, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def produce(job, stream, text):
    (path := job.folder / "input.jsonl").write_text(text)
    upload(load_config(job.path), stream, path, partitions=4, per_message=500)


def alerts(job):
    return [json.loads(record.value) for record in job.records(f"{job.topic}.estimates.alerts")]


def flows_of(flows, event, src):
    start = datetime.fromisoformat(event["window"]["start"]).timestamp()
    return [f for f in flows if f["src"] == src and 0 <= f["ts"] - start < 60]


@pytest.mark.parametrize("roles", ["one engine", "as in docker/compose.yaml"])
def test_network_alerts_name_the_host_and_the_minute(job, walk, roles):
    walk("network.toml")
    produce(job, "contacts", text := script("flows.py"))
    if roles == "one engine":
        job.run_to_end()
    else:
        with (
            job.running(role="worker"),
            job.running(role="worker"),
            job.running(role="reducer") as estimates,
        ):
            last = {"start": "2026-01-05T09:18:00Z", "end": "2026-01-05T09:19:00Z", "final": True}
            for sketch in ("talkers", "senders"):
                eventually(partial(estimates.last, sketch, group="iad", window=last))

    events = sorted(alerts(job), key=lambda event: (event["window"]["start"], event["alert"]))
    assert [(e["alert"], e["state"], e["group"], e["window"]["start"][11:16]) for e in events] == [
        ("contacts", "firing", "fra", "09:04"),
        ("contacts", "resolved", "fra", "09:11"),
        ("contacts", "firing", "iad", "09:12"),
        ("volume", "firing", "iad", "09:12"),
        ("contacts", "resolved", "iad", "09:18"),
        ("volume", "resolved", "iad", "09:18"),
    ]
    flows, scan, leak = json_lines(text), events[0]["causes"][0], events[3]["causes"][0]
    reached = {flow["dst"] for flow in flows_of(flows, events[0], "10.0.1.7")}
    assert (scan["key"], scan["value"]) == ("10.0.1.7", len(reached))
    sent = sum(flow["bytes"] for flow in flows_of(flows, events[3], "10.1.1.3"))
    assert (leak["key"], leak["value"]) == ("10.1.1.3", sent)
    page = (ROOT / "docs/walkthroughs/network.md").read_text()
    assert [e["summary"] for e in events if e["summary"] not in page] == []


def test_a_regression_follows_a_table(job, walk):
    walk("listings.toml")
    for step, rows, per_square_metre, states in (
        ("snapshot", 1000, 3000, []),
        ("changes", 900, 3500, ["firing"]),
    ):
        table = np.loadtxt(io.StringIO(script("listings.py", step)), delimiter=",", skiprows=1)
        features = np.column_stack([table[:, 1:4], np.ones(rows)])
        exact = np.linalg.lstsq(features, table[:, 4])[0]
        estimate = job.run_to_end().last("price")
        result = estimate["result"]
        assert [*result["coefficients"].values(), result["intercept"]] == pytest.approx(exact, 1e-9)
        assert result["coefficients"]["area"] == pytest.approx(per_square_metre, rel=0.03)
        assert estimate["rejected"] == 0
        assert [event["state"] for event in alerts(job)] == states


def test_topics_are_those_of_the_exact_factors(job, walk):
    files = [data_path(f"kos/{name}") for name in ("docword.kos.txt.gz", "vocab.kos.txt")]
    walk("documents.toml")
    produce(job, "posts", script("posts.py", *files))
    estimates = job.run_to_end()

    matrix, vocabulary = kos(), np.array(files[1].read_text().split())
    _, values, vectors = (np.flip(part, 0) for part in svds(matrix, 5, tol=1e-9))
    result = estimates.last("topics")["result"]
    assert result["singular_values"] == pytest.approx(values, rel=0.03)
    for factor, vector in zip(result["top"][:3], vectors, strict=False):
        words = {item["key"] for item in factor["cols"]}
        assert len(words & set(vocabulary[np.argsort(-abs(vector))[:10]])) >= 8
    left = np.sqrt(np.sum(matrix.data**2) - np.cumsum([0, *values**2]))
    assert estimates.last("unexplained")["result"]["curve"][:6] == pytest.approx(left, rel=0.05)
