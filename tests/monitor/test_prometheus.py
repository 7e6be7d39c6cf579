"""The metrics, the Grafana dashboard's queries and the shipped rules, on real Prometheus."""

import json
import re
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlencode

import yaml

from sketchd.broker.ports import free_ports
from tests.jobs import eventually, unavailable
from tests.monitor.conftest import fetch

FOLDER = Path(__file__).parents[2] / "docker"
DASHBOARD = json.loads((FOLDER / "grafana-dashboard.json").read_text())
RULES_FILE = FOLDER / "prometheus-rules.yml"
RULES = yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
AWKWARD = 'a "b"\\\n} 1 <é>'
JOB = """
[streams.s]
topic = "$topic"
key = "key"
[monitor]
port = 0
token = "scrapers-token"
[sketches.n]
plugin = "norm"
group_by = "site"
[alerts.high]
sketch = "n"
above = 10
[receivers.team]
type = "webhook"
url = "http://127.0.0.1:PORT/"
"""


@contextmanager
def prometheus(folder, target):
    """Yields a function that gives the `data` of an API call, or None while it starts."""
    program = shutil.which("prometheus") or unavailable("prometheus is not installed")
    address = f"127.0.0.1:{free_ports(1)[0]}"
    scrape = {"job_name": "sketchd", "static_configs": [{"targets": [target]}]}
    settings = {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": [str(RULES_FILE)],
        "scrape_configs": [{**scrape, "authorization": {"credentials": "scrapers-token"}}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(settings))

    def ask(path, **parameters):
        with suppress(OSError, json.JSONDecodeError):
            reply = json.loads(fetch(f"http://{address}/api/v1/{path}?{urlencode(parameters)}")[1])
            assert reply["status"] == "success", (parameters, reply)
            return reply["data"]
        return None

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--log.level=warn"]
    with subprocess.Popen(
        [program, *options, f"--web.listen-address={address}"], cwd=folder
    ) as run:
        try:
            yield ask
        finally:
            run.kill()


def as_grafana_would(query):
    for name, value in {"$instance": ".+", "$alert": "high", "$__rate_interval": "1m"}.items():
        query = query.replace(name, value)
    return query


def test_every_query_finds_data_in_a_running_engine(job):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        job.configure(JOB.replace("PORT", str(deaf.getsockname()[1]))).create_topic()
        job.send([{"key": "a", "value": 7, "site": AWKWARD}] * 6 + [b"not JSON"])
        with job.running() as estimates:
            url = eventually(lambda: estimates.status.monitor_url)
            with prometheus(job.folder, url.split("/")[2]) as ask:
                check_queries(ask)
            assert fetch(f"{url}readyz")[0] == 200
            metrics = fetch(f"{url}metrics", Authorization="Bearer scrapers-token")[1]
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)


def check_queries(ask):
    def series(query):
        return eventually(lambda: (ask("query", query=as_grafana_would(query)) or {}).get("result"))

    for query in (
        'sketchd_estimate{field="low"} < 42 and on() sketchd_updates_total == 6',
        'sketchd_estimate{field="high"} > 42',
        'sketchd_estimate{field="value"} == 42',
        "sketchd_rejected_total == 1",
        "sketchd_lag_offsets == 0",
        "sketchd_memory_bytes > 0",
        "sketchd_snapshot_age_seconds >= 0",
        'sketchd_alerts_firing{alert="high"} == 1',
        'sketchd_alert_bound{bound="above"} == 10',
        'ALERTS{alertname="SketchdAlertFiring", alertstate="firing", alert="high"}',
        'ALERTS{alertname="SketchdReceiverFailing", receiver="team"}',
    ):
        series(query)
    assert {found["metric"]["group"] for found in series("sketchd_estimate")} == {AWKWARD}

    for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
        labels = {"group", *series(target["expr"])[0]["metric"]}
        assert set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= labels, target
    for variable in DASHBOARD["templating"]["list"][1:]:
        query, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert label in series(query)[0]["metric"]

    # A rule that is not met gives nothing, as a misspelt one would. So ask for its metrics too.
    for name in re.findall(r"sketchd_\w+", RULES_FILE.read_text()):
        series(name)
    health = ["ok"] * len(RULES)
    eventually(lambda: [rule["health"] for rule in ask("rules")["groups"][0]["rules"]] == health)


#: For each rule, its metrics' values each minute: when all is well, and then when it is not.
STORIES = {
    "SketchdAlertFiring": {"sketchd_alerts_firing": ("0x30", "1x30")},
    "SketchdDown": {'up{job="sketchd"}': ("1x30", "0x30")},
    "SketchdSketchStopped": {"sketchd_sketch_up": ("1x30", "0x30")},
    "SketchdReceiverFailing": {"sketchd_receiver_up": ("1x28 0 0", "0x30")},
    "SketchdAlertsDropped": {"sketchd_receiver_dropped_total": ("3x30", "3x20 4x10")},
    "SketchdFallingBehind": {"sketchd_lag_offsets": ("900000-9000x30", "900000+9000x30")},
    "SketchdRejectingMessages": {
        "sketchd_rejected_total": ("0+1x30", "30+50x30"),
        "sketchd_updates_total": ("0+1000x30", "30000+1000x30"),
    },
    "SketchdNeedsAttention": {"sketchd_problems": ("0x30", "1x30")},
}


def test_each_rule_fires_in_trouble_and_not_before(tmp_path):
    promtool = shutil.which("promtool") or unavailable("promtool is not installed")
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": series, "values": " ".join(values)}
                for series, values in STORIES[rule["alert"]].items()
            ],
            "promql_expr_test": [
                {
                    "expr": f'count(ALERTS{{alertname="{rule["alert"]}", alertstate="firing"}})',
                    "eval_time": at,
                    "exp_samples": [{"labels": "{}", "value": 1}] * firing,
                }
                for at, firing in (("30m", False), ("60m", True))
            ],
        }
        for rule in RULES
    ]
    (path := tmp_path / "rules_test.yml").write_text(
        json.dumps({"rule_files": [str(RULES_FILE)], "tests": tests})
    )
    subprocess.run([promtool, "test", "rules", path], check=True)
