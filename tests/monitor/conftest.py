import json
from contextlib import ExitStack, closing
from urllib.error import HTTPError
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import pytest

from sketchd import service
from sketchd.checkpoint.storage import LocalStorage
from sketchd.config import load_config
from sketchd.monitor import Monitoring
from sketchd.output.estimate import timestamp


def fetch(url, tls=None, **headers):
    opener = build_opener(ProxyHandler({}), *[HTTPSHandler(context=tls)] if tls else [])
    try:
        reply = opener.open(Request(url, headers=headers), timeout=60)
    except HTTPError as refusal:
        reply = refusal
    with reply:
        return reply.status, reply.read().decode()


class Bench:
    """Monitoring with no engine behind it, so that a test can choose every estimate."""

    def __init__(self, folder, text):
        (folder / "job.toml").write_text(f'[streams.s]\nkey = "key"\n{text}', "utf-8")
        config, self.events = load_config(folder / "job.toml"), []
        self.status = service.new_status(config)
        self.monitoring = Monitoring(config, self.status, "engine", LocalStorage(folder), "kafka")
        self.status.phase = "running"

    def publish(self, result, at=0, *, final=None, sketch="n", **fields):
        """`at` is in seconds. With `final`, it ends a window of one minute."""
        window = {"start": timestamp(1000 * (at - 60)), "end": timestamp(1000 * at), "final": final}
        estimate = {
            "sketch": sketch,
            "time": timestamp(1000 * at),
            "offsets": {},
            "window": None if final is None else window,
            "updates": 1,
            "guarantee": {"statement": "", "eps": 0.1, "delta": 0.05, "basis": "proved"},
            "warnings": [],
            "result": result,
            **fields,
        }
        for sink in self.monitoring.sinks:
            sink.publish(estimate)

    def get(self, path, **headers):
        return fetch(self.status.monitor_url + path, **headers)

    def json(self, path):
        return json.loads(self.get(path)[1])


@pytest.fixture
def bench(tmp_path):
    """Benches made in one test share a ledger, as restarts do."""
    with ExitStack() as stack:

        def make(text, send=None):
            made = Bench(tmp_path, text)
            stack.enter_context(closing(made.monitoring))
            made.monitoring.alerts.start(send or made.events.append)
            return made

        yield make


@pytest.fixture(name="fetch")
def fetch_fixture():
    return fetch
