"""The monitor's token, TLS and limits."""

import base64
import shutil
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from threading import Event
from types import SimpleNamespace

import pytest

from sketchd.errors import ConfigError
from sketchd.monitor import limits
from sketchd.monitor.server import Server
from sketchd.monitor.site import _FILES, Reply, Site
from tests.jobs import PASSWORD, eventually

JOB = '[sketches.n]\nplugin = "norm"\n[monitor]\nport = 0\n'
TOKEN = f'token = "{PASSWORD}"\n'
BEARER = {"Authorization": f"Bearer {PASSWORD}"}


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


@pytest.fixture
def visit():
    """Opens a connection, sends some bytes and leaves it open."""
    with ExitStack() as stack:

        def visit(watch, data=b""):
            port = int(watch.status.monitor_url.rstrip("/").rpartition(":")[2])
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port), 60))
            client.sendall(data)
            return client

        yield visit


def read_until_closed(client):
    size = 0
    with suppress(ConnectionError):
        while data := client.recv(2**20):
            size += len(data)
    return size


def test_all_but_the_health_checks_need_the_token(bench):
    watch = bench(JOB + TOKEN)
    for path in [*_FILES, "/estimates", "/metrics", "/page.json", "/healthz/../metrics", "/new"]:
        assert watch.get(path[1:])[0] == 401
    wrong = [PASSWORD, f"Bearer {PASSWORD}x", "Bearer ", "Bearer é", "Basic !", basic(PASSWORD)]
    assert {watch.get("metrics", Authorization=header)[0] for header in wrong} == {401}
    right = [f"bearer {PASSWORD}", basic(f"anyone:{PASSWORD}"), basic(f":{PASSWORD}")]
    assert {watch.get("metrics", Authorization=header)[0] for header in right} == {200}
    assert watch.get("estimates", Host="behind.a.proxy", **BEARER) == (200, "[]")


def test_health_checks_give_their_reasons_only_for_the_token(bench):
    watch = bench(JOB + TOKEN)
    assert watch.get("healthz") == watch.get("readyz") == (200, "ok\n")
    watch.status.sketches["n"].failure = "KeyError: 'customer 7'"
    for path in ("healthz", "readyz"):
        assert watch.get(path) == (503, "not ok; send the token to see why\n")
        assert watch.get(path, **BEARER) == (503, "n: KeyError: 'customer 7'\n")


def test_an_empty_token_is_refused(bench):
    with pytest.raises(ConfigError, match=r"monitor\.token.*not empty"):
        bench(JOB + 'token = "${UNSET_TOKEN:-}"')


def test_listening_beyond_loopback_with_no_token_draws_a_warning(monkeypatch, bench, caplog):
    for step in ("server_activate", "serve_forever", "shutdown"):  # Bound, but never listening.
        monkeypatch.setattr(Server, step, lambda *_: None)
    bench(JOB)
    bench(JOB + TOKEN + 'host = "0.0.0.0"')
    assert "monitor.token" not in caplog.text
    bench(JOB + 'host = "0.0.0.0"')
    assert "beyond loopback, with no token" in caplog.text


def test_tls_outlasts_stalled_handshakes_and_follows_its_files(
    bench, visit, certificates, tmp_path
):
    with pytest.raises(ConfigError, match=r"monitor\.ssl_certfile: cannot load"):
        bench(JOB + 'ssl_certfile = "monitor.pem"')
    shutil.copy(certificates / "broker.pem", pem := tmp_path / "monitor.pem")
    watch = bench(JOB + TOKEN + 'ssl_certfile = "monitor.pem"')
    tls = ssl.create_default_context(cafile=certificates / "ca.crt")
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    visit(watch), visit(watch, b"\x16\x03\x01")
    assert watch.status.monitor_url.startswith("https://")
    assert watch.get("estimates", tls=tls, **BEARER) == (200, "[]")

    pem.write_text("half a renewal")
    assert watch.get("healthz", tls=tls)[0] == 200
    pem.write_text("".join((certificates / f"stranger.{x}").read_text() for x in ("key", "crt")))
    with pytest.raises(OSError, match="CERTIFICATE_VERIFY_FAILED"):
        watch.get("healthz", tls=tls)


def test_idle_clients_make_room_and_are_closed_in_the_end(bench, visit, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 8)
    monkeypatch.setattr(limits, "REQUEST_SECONDS", 3600)
    watch = bench(JOB)
    idle = [visit(watch, b"GET /metrics HTTP/1.1\r\nX: ") for _ in range(12)]
    assert watch.get("healthz")[0] == watch.get("metrics")[0] == 200
    assert [read_until_closed(client) for client in idle[:5]] == [0] * 5
    assert read_until_closed(visit(watch, b"GET / HTTP/1.1\r\n" + b"X: y\r\n" * 6000)) == 0

    monkeypatch.setattr(limits, "REQUEST_SECONDS", 0.1)
    assert read_until_closed(visit(watch, b"GET /")) == 0


def test_slow_readers_hold_bounded_memory(bench, visit, monkeypatch):
    body = bytes(50 * 2**20)
    monkeypatch.setattr(Site, "get", lambda *_: Reply(body))
    watch, readers = bench(JOB), []
    for _ in range(4):
        readers.append(visit(watch, b"GET /estimates HTTP/1.0\r\n\r\n"))
        readers[-1].recv(1)
    assert sum(read_until_closed(reader) > len(body) for reader in readers) == 3


def test_costly_replies_are_made_one_at_a_time_and_hold_up_no_health_check(bench, monkeypatch):
    get, begun, release = Site.get, [], Event()

    def held(site, path, query):
        if path == "/estimates":
            begun.append(path)
            release.wait()
        return get(site, path, query)

    monkeypatch.setattr(Site, "get", held)
    watch = bench(JOB)
    with ThreadPoolExecutor(4) as pool:
        replies = [pool.submit(watch.get, "estimates") for _ in range(4)]
        try:
            eventually(lambda: begun)
            assert (watch.get("healthz")[0], len(begun)) == (200, 1)
        finally:
            release.set()
    assert [reply.result() for reply in replies] == [(200, "[]")] * 4


def test_work_beyond_the_burst_waits_until_it_is_its_share(monkeypatch):
    class Waits(list):
        wait = list.append

    monkeypatch.setattr(limits, "time", SimpleNamespace(monotonic=lambda: 1000.0))
    budget, waits = limits.CpuBudget(share=0.1, burst=0.5), Waits()
    for _ in range(4):
        budget.charge(0.25)
        budget.wait(waits)
    assert waits == [0, 0, 2.5, 5]
