"""Alerts on their way to webhooks, and to a real Alertmanager."""

import json
import logging
import shutil
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from sketchd.broker.ports import free_ports
from sketchd.config import Receiver
from sketchd.errors import ConfigError, SketchdError
from sketchd.monitor.delivery import receivers, sender
from sketchd.monitor.delivery.endpoint import DeliveryError, Endpoint
from tests.jobs import eventually, run_files, unavailable
from tests.monitor.conftest import fetch
from tests.monitor.test_alerts import BACKLOG, EXPECTED, MINUTES

SECRET = "T0-hush-hush"
HOSTILE = "<!channel> & <http://a.example|*b*>\n"
JOB = """
[monitor]
port = 0
[sketches.n]
plugin = "norm"
group_by = "site"
[alerts.high]
sketch = "n"
above = 10
description = "Traffic is high."
runbook = "https://wiki.example/high"
"""


def receiver(url, type="webhook", name="team", more=""):
    return f'[receivers.{name}]\ntype = "{type}"\nurl = "{url}"\n{more}\n'


class Hook(ThreadingHTTPServer):
    """Answers with each of `statuses`, and then with `status`. It waits for `is_open`."""

    def __init__(self, *statuses, status=200, tls=None):
        super().__init__(("127.0.0.1", 0), HookHandler)
        self.statuses, self.status, self.is_open = list(statuses), status, threading.Event()
        self.requests, self.accepted = [], []
        self.url = f"http://127.0.0.1:{self.server_port}/{SECRET}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http", "https")
        self.is_open.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def story(self, count):
        eventually(lambda: len(self.accepted) >= count)
        return [(event["state"], event["value"]) for event in self.accepted]


class HookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        hook, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        hook.requests.append(self)
        hook.is_open.wait()
        status = hook.statuses.pop(0) if hook.statuses else hook.status
        if status == 200:
            hook.accepted.append(json.loads(body or "null"))
        self.send_response(status, f"about {self.path}")
        self.send_header("Location", "/elsewhere")
        self.send_header("Retry-After", "7" if status == 418 else "soon")
        self.end_headers()
        self.wfile.write(self.path.encode())

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(sender, "FIRST_WAIT", 0.005)
    monkeypatch.setattr(sender, "LONGEST_WAIT", 0.02)
    with ExitStack() as stack:

        def make(*statuses, **options):
            made = stack.enter_context(Hook(*statuses, **options))
            stack.callback(made.shutdown)
            stack.callback(made.is_open.set)
            return made

        yield make


def publish(watch, *values, group="fra"):
    for at, value in enumerate(values):
        watch.publish({"value": value}, at, group=group)


def test_a_webhook_gets_each_event_in_order_through_failures_and_redirects(bench, hook):
    team = hook(500, 429, 302, 307, 404, 200, 503)
    watch = bench(JOB + receiver(team.url, more='token = "abc"'))
    publish(watch, 11, 5, 12)
    assert team.story(3) == [("firing", 11), ("resolved", 5), ("firing", 12)]
    assert team.accepted == watch.events
    assert team.accepted[0]["runbook"] == "https://wiki.example/high"
    sent = {(r.command, r.path, r.headers["Authorization"]) for r in team.requests}
    assert sent == {("POST", f"/{SECRET}", "Bearer abc")}
    eventually(lambda: 'delivered_total{receiver="team"} 3' in watch.get("metrics")[1])
    assert 'failures_total{receiver="team"} 6' in watch.get("metrics")[1]
    assert watch.json("page.json")["problems"] == []


def test_the_wait_that_a_receiver_asks_for_is_read(hook):
    endpoint = Endpoint("team", Receiver(type="webhook", url=hook(418, 429).url))
    for wait in (7, 0):
        with pytest.raises(DeliveryError) as caught:
            endpoint.post({})
        assert caught.value.retry_after == wait


def test_a_receiver_that_hangs_holds_up_neither_the_engine_nor_another(bench, hook):
    stuck, team = hook(), hook()
    stuck.is_open.clear()
    watch = bench(JOB + receiver(stuck.url, name="stuck") + receiver(team.url))
    publish(watch, 11, 5)
    assert team.story(2) == [("firing", 11), ("resolved", 5)]
    assert (len(watch.events), stuck.accepted) == (2, [])
    stuck.is_open.set()
    assert stuck.story(2) == team.story(2)


def test_a_receiver_is_served_while_the_broker_is_away(bench, hook):
    team = hook()
    watch = bench(JOB + receiver(team.url), send=lambda _: team.story(1))
    publish(watch, 11)
    assert team.story(1) == [("firing", 11)]


def test_a_restart_sends_only_what_was_not_accepted(bench, hook):
    down, team = hook(status=503), hook()
    job = JOB + receiver(down.url, name="down") + receiver(team.url)
    watch = bench(job)
    publish(watch, 11, 5)
    team.story(2)
    watch.monitoring.close()
    down.status = 200
    bench(job).publish({"value": 12}, 9, group="fra")
    assert down.story(3) == team.story(3) == [("firing", 11), ("resolved", 5), ("firing", 12)]


def test_a_full_outbox_says_so_and_keeps_each_alerts_latest_event(bench, hook, caplog):
    team = hook(status=503)
    watch = bench(JOB + receiver(team.url, more="max_pending = 3"))
    publish(watch, 99, group="iad")
    publish(watch, 11, 1, 12, 2, 13)
    assert caplog.text.count("raise `max_pending`") == 1
    assert "(3 waiting, 3 dropped)" in watch.json("page.json")["problems"][0]
    assert 'dropped_total{receiver="team"} 3' in watch.get("metrics")[1]
    team.status = 200
    assert team.story(3) == [("firing", 99), ("resolved", 2), ("firing", 13)]


def test_a_message_that_is_always_refused_does_not_block_the_next(bench, hook, caplog):
    team = hook(*[400] * sender.REFUSALS)
    publish(bench(JOB + receiver(team.url)), 11, 5)
    assert team.story(1) == [("resolved", 5)]
    assert "dropped: alert high firing" in caplog.text


def test_a_receiver_gets_only_the_rules_that_it_lists(bench, hook):
    team, low = hook(), '[alerts.low]\nsketch = "n"\nbelow = 2\n'
    publish(bench(JOB + low + receiver(team.url, more='alerts = "low"')), 11, 1)
    assert team.story(1) == [("firing", 1)]


@pytest.mark.parametrize("trouble", ["HTTP 404", "connection refused", "TLS failed"])
def test_a_failure_is_shown_and_the_url_is_not(bench, hook, trouble, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "sketchd")
    team = hook(status=404)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = {
            "HTTP 404": team.url.replace("//", f"//me:{SECRET}@"),
            "connection refused": f"http://127.0.0.1:{deaf.getsockname()[1]}/{SECRET}",
            "TLS failed": team.url.replace("http", "https"),
        }[trouble]
        watch = bench(JOB + receiver(url))
        publish(watch, 11)
        (problem,) = eventually(lambda: watch.json("page.json")["problems"])
        shown = [watch.get(path)[1] for path in ("metrics", "page.json", "estimates", "readyz")]
        watch.monitoring.close()
    assert problem.startswith("receivers.team: alerts are not getting through (1 waiting)")
    assert trouble in problem and trouble in caplog.text
    assert 'sketchd_receiver_up{receiver="team"} 0' in shown[0]
    saved = [path.read_bytes().decode("latin-1") for path in tmp_path.glob("kafka-*")]
    assert saved and SECRET not in "".join([*shown, *saved, caplog.text])
    assert all(r.headers["Authorization"] == "Basic bWU6VDAtaHVzaC1odXNo" for r in team.requests)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (receiver(f"127.0.0.1/{SECRET}"), "url: should look like"),
        (receiver(f"http://127.0.0.1:{SECRET}/"), "url: should look like"),
        (receiver(f"http://127.0.0.1/{SECRET} a"), "url: .* no spaces"),
        (receiver(f"http://127.0.0.1/{SECRET}", "slak"), "Did you mean 'slack'"),
        (receiver(f"http://127.0.0.1/{SECRET}", more='alerts = "hihg"'), "Did you mean 'high'"),
        (receiver("http://127.0.0.1", more="labels = { a = 'b' }"), "needs type = 'alertmanager'"),
        (receiver("http://127.0.0.1", "alertmanager", more="labels.a-b = 'c'"), "only letters"),
    ],
)
def test_a_bad_table_is_named_without_its_url(bench, table, said):
    with pytest.raises(ConfigError, match=f"receivers.team.*{said}") as caught:
        bench(JOB + table)
    assert SECRET not in str(caught.value)


def test_https_needs_a_certificate_that_is_trusted(bench, hook, tmp_path):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hook"
    options = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(f"{request} {options}".split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    team = hook(tls=tls)
    trusting = receiver(team.url, more='ssl_cafile = "cert.pem"')
    watch = bench(JOB + trusting + receiver(team.url, name="wary"))
    publish(watch, 11)
    (problem,) = eventually(watch.monitoring.alerts.problems)
    assert problem.startswith("receivers.wary") and "certificate is not trusted" in problem
    assert team.story(1) == [("firing", 11)]


def test_keys_are_plain_text_in_slack(bench, hook):
    team = hook()
    publish(bench(JOB + receiver(team.url, "slack")), 11, group=HOSTILE)
    (message,) = eventually(lambda: team.accepted)
    said = (
        r"In site &lt;!channel&gt; &amp; &lt;http://a.example|*b*&gt;\n: "
        "Overall size was 11 at 00:00 UTC on 1 Jan, above the limit of 10"
    )
    assert (message["text"], message["mrkdwn"]) == (f"Firing: high. {said}", False)
    assert [(b["text"]["type"], b["text"]["text"]) for b in message["blocks"]] == [
        ("plain_text", "Firing: high"),
        ("plain_text", said),
        ("plain_text", "Traffic is high."),
        ("mrkdwn", "Runbook: https://wiki.example/high"),
    ]


def backlog_job(folder, more):
    (folder / "job.toml").write_text(MINUTES.replace("$topic", "s") + more)
    (folder / "s.jsonl").write_text("\n".join(map(json.dumps, BACKLOG)))
    return lambda: run_files(folder / "job.toml", s=folder / "s.jsonl")


def test_a_run_on_files_delivers_before_it_ends(tmp_path, hook):
    team = hook(*[503] * 20)
    backlog_job(tmp_path, receiver(team.url))()
    assert team.story(0) == EXPECTED


def test_a_run_on_files_fails_if_it_cannot_deliver_and_the_next_does(tmp_path, hook, monkeypatch):
    team = hook(status=503)
    run = backlog_job(tmp_path, "[state]\n" + receiver(team.url))
    with monkeypatch.context() as patch, pytest.raises(SketchdError, match=r"4 alert .* not deliv"):
        patch.setattr(receivers, "PATIENCE", 0.1)
        run()
    saved = [path.read_bytes() for path in (tmp_path / "state/job").iterdir()]
    assert len(saved) > 1 and SECRET.encode() not in b"".join(saved)
    team.status = 200
    run()
    assert team.story(0) == EXPECTED


def test_sigkill_while_a_receiver_is_answering_loses_no_event(job, hook):
    team = hook()
    team.is_open.clear()
    job.configure(MINUTES + receiver(team.url)).create_topic(1)
    job.send(BACKLOG)
    with subprocess.Popen([sys.executable, "-m", "sketchd", "run", job.path]) as engine:
        try:
            eventually(lambda: team.requests)
        finally:
            engine.kill()
    team.is_open.set()
    job.run_to_end()
    distinct = {event["id"]: event for event in team.accepted}
    assert [(event["state"], event["value"]) for event in distinct.values()] == EXPECTED


class Alertmanager:
    """On loopback alone. It notifies `notify`, and forgets all when it is stopped."""

    def __init__(self, folder, notify):
        self._program = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
        self._program or unavailable("alertmanager is not installed")
        self._folder, self._address = folder, f"127.0.0.1:{free_ports(1)[0]}"
        self.url = f"http://{self._address}"
        route = {
            "receiver": "a",
            "group_by": ["..."],
            "group_wait": "0s",
            "group_interval": "100ms",
        }
        settings = {
            "route": route,
            "receivers": [{"name": "a", "webhook_configs": [{"url": notify}]}],
        }
        (folder / "alertmanager.yml").write_text(json.dumps(settings))

    def __enter__(self):
        options = ["--config.file=alertmanager.yml", "--storage.path=data", "--log.level=error"]
        listeners = [f"--web.listen-address={self._address}", "--cluster.listen-address="]
        self._process = subprocess.Popen([self._program, *options, *listeners], cwd=self._folder)

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def active(self):
        with suppress(OSError, ValueError):  # It is still starting.
            return json.loads(fetch(f"{self.url}/api/v2/alerts")[1])
        return []


def test_alertmanager_notifies_a_person_and_is_told_again_after_restarts(
    bench, hook, tmp_path, monkeypatch
):
    monkeypatch.setattr(sender, "RESEND", 0.1)
    person = hook()
    manager = Alertmanager(tmp_path, person.url)
    job = JOB + receiver(manager.url, "alertmanager", more='labels = { severity = "page" }')
    watch = bench(job)
    watch.publish({"value": 11}, 4e9, group=HOSTILE)  # From a clock that is years ahead.
    with manager:
        (alert,) = eventually(lambda: person.accepted)[0]["alerts"]
    assert (alert["status"], alert["labels"]) == (
        "firing",
        {"alertname": "high", "sketch": "n", "group": HOSTILE, "job": "job", "severity": "page"},
    )
    assert alert["annotations"] == {
        "summary": watch.events[0]["summary"],
        "description": "Traffic is high.",
        "runbook_url": "https://wiki.example/high",
    }

    watch.monitoring.close()
    person.accepted.clear()
    watch = bench(job)
    with manager:
        assert eventually(manager.active)[0]["annotations"] == alert["annotations"]
        eventually(lambda: person.accepted)
        watch.publish({"value": 5}, 4e9 + 1, group=HOSTILE)
        eventually(lambda: person.accepted[-1]["status"] == "resolved")
        assert manager.active() == []


def test_an_alert_that_fired_under_the_first_release_reaches_alertmanager(bench, hook, tmp_path):
    (tmp_path / "kafka-alerts.json").write_text(
        '{"version":1,"rules":{"high":{"sketch":"n","field":"value","windowed":false,"group_by":'
        '["site"],"judged":0,"breaches":[{"group":"fra","since":1000,"seen":0,"firing":true}]}},'
        '"outbox":[]}'
    )
    manager = hook()
    bench(JOB + receiver(manager.url, "alertmanager"))
    (alert,) = eventually(lambda: manager.accepted)[0]
    assert (alert["labels"]["group"], alert["startsAt"]) == ("fra", "1970-01-01T00:00:01Z")
    assert manager.requests[0].path == f"/{SECRET}/api/v2/alerts"
