"""The plugin in the engine: one incident, the same however the data arrives."""

import json
import shutil

import numpy as np

from sketchd.testing import assert_close
from tests.event_time.streams import MINUTE, START
from tests.jobs import run_files

CONFIG = """
[streams.flows]
topic = "$topic"
row = "src"
col = "dst"
value = "bytes"
time = "t"
[streams.load]
topic = "$topic"
columns = ["bytes", "ms"]
time = "t"
[sketches.hosts]
plugin = "anomaly"
input = "flows"
window = { size = "1m", grace = 0, idle = "1h" }
[sketches.fields]
plugin = "anomaly"
input = "load"
window = { size = "1m", grace = 0, idle = "1h" }
"""
SCAN, SILENCE, END = 45, 50, 55


def flows(minute):
    rng = np.random.default_rng(minute)
    pairs = [(f"10.0.1.{src}", f"db{dst}") for src in range(8) for dst in range(3)]
    pairs += [("10.0.1.7", f"host{dst}") for dst in range(300 * (minute == SCAN))]
    return [
        {"src": src, "dst": dst, "t": START + minute * MINUTE + i}
        | {"bytes": int(rng.normal(900, 90)) if i < 24 else 1, "ms": rng.normal(20, 2)}
        for i, (src, dst) in enumerate(pairs * (minute != SILENCE))
    ]


def results(estimates):
    """Of the final windows, by sketch and time."""
    finals = (e for e in estimates if e["window"]["final"])
    return {f"{e['sketch']} {e['window']['start']}": e["result"] for e in finals}


def test_a_file_a_restart_and_scale_out_find_and_name_the_same_incidents(job):
    messages = [message for minute in range(END) for message in flows(minute)]
    (config := job.folder / "file.toml").write_text(CONFIG.replace("$", ""))
    (path := job.folder / "flows.jsonl").write_text("".join(f"{json.dumps(m)}\n" for m in messages))
    expected = results(run_files(config, flows=path, load=path))
    hosts, fields = (
        [result for name, result in sorted(expected.items()) if name.startswith(sketch)]
        for sketch in ("hosts", "fields")
    )
    assert hosts[0]["score"] is None
    assert sorted(np.argsort([result["score"] or 0 for result in hosts])[-2:]) == [SCAN, SILENCE]
    scan = {"kind": "row", "key": "10.0.1.7", "measure": "spread", "value": 303, "expected": 3}
    assert scan.items() <= hosts[SCAN]["causes"][0].items()
    assert (fields[SILENCE]["total"], fields[SILENCE]["causes"][0]["measure"]) == (0, "count")

    job.configure(CONFIG).create_topic(2)
    job.send(messages[:1000])
    before = job.run_to_end()
    job.send(messages[1000:])
    assert_close(results([*before, *job.run_to_end()]), expected, 1e-6)

    shutil.rmtree(job.folder / "state")
    job.run_to_end(role="worker")
    assert_close(results(job.run_to_end(role="reducer")), expected, 1e-6)
