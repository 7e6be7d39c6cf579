import json
import shutil
import subprocess

from tests.jobs import eventually, unavailable
from tests.monitor.test_http import NORM, STREAM, samples


def test_prometheus_sees_no_spike_when_the_state_steps_back(job, fetch, fetching):
    promtool = shutil.which("promtool") or unavailable("promtool is not installed")
    job.configure(STREAM + NORM).create_topic(1)
    job.send([[{"key": "a", "value": 1}] * 1000, b"not JSON"])
    job.run_to_end()
    shutil.copytree(state := job.folder / "state", last_snapshot := job.folder / "copy")
    scrapes = []

    def scrape(estimates, updates):
        eventually(lambda: estimates.last(updates=updates))
        scrapes.append(fetch(f"{estimates.status.monitor_url}metrics")[1])

    with job.running() as estimates:
        scrape(estimates, 1000)
        job.send([{"key": "a", "value": 1}] * 30)
        scrape(estimates, 1030)
    shutil.rmtree(state)  # As after a crash, which saves nothing.
    last_snapshot.rename(state)
    fetching.clear()
    with job.running() as estimates:
        scrape(estimates, 1000)
        fetching.set()
        scrape(estimates, 1030)

    def series(name):
        return [round(samples(text, f"sketchd_{name}")["n",]) for text in scrapes]

    assert series("state_updates") == [1000, 1030, 1000, 1030]
    assert (series("updates_total"), series("rejected_total")) == ([0, 30, 0, 30], [0] * 4)
    values = " ".join(map(str, series("updates_total")))
    wanted = {"expr": "increase(u[200s]) < bool 70", "eval_time": "3m"}
    case = {
        "interval": "1m",
        "input_series": [{"series": "u", "values": values}],
        "promql_expr_test": [{**wanted, "exp_samples": [{"labels": "{}", "value": 1}]}],
    }
    (job.folder / "case.yml").write_text(json.dumps({"tests": [case]}))
    subprocess.run([promtool, "test", "rules", job.folder / "case.yml"], check=True)
