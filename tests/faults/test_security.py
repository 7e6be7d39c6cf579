import select
import socket

import pytest
from kafka.net.transport import KafkaTCPTransport

from sketchd import SketchdError
from tests.faults.truth import assert_saved, dead_letters, send
from tests.jobs import PASSWORD, command, eventually

WRONG = "incorrect-horse"
TLS = {"security_protocol": "SSL", "ssl_cafile": "ca.crt"}
MUTUAL = TLS | {"ssl_certfile": "client.crt", "ssl_keyfile": "client.key", "ssl_password": PASSWORD}
STRANGER = TLS | {"ssl_certfile": "stranger.crt", "ssl_keyfile": "stranger.key"}


def sasl(mechanism, password=PASSWORD, user="admin", *, encrypted=True):
    login = {"sasl_mechanism": mechanism, "sasl_username": user, "sasl_password": password}
    if encrypted:
        return login | TLS | {"security_protocol": "SASL_SSL"}
    return login | {"security_protocol": "SASL_PLAINTEXT"}


@pytest.mark.parametrize(
    ("listener", "settings"),
    [
        pytest.param("TLS", TLS, id="tls"),
        pytest.param("MUTUAL", MUTUAL, id="mutual-tls"),
        pytest.param("CLEAR", sasl("PLAIN", encrypted=False), id="plain-without-tls"),
        pytest.param("SASL", sasl("PLAIN"), id="plain"),
        pytest.param("SASL", sasl("SCRAM-SHA-256"), id="scram-256"),
        pytest.param("SASL", sasl("SCRAM-SHA-512"), id="scram-512"),
    ],
)
def test_it_reads_and_publishes(connect, listener, settings):
    job = connect(listener, settings)
    job.create_topic(1)
    sent = send(job, 2000, 0)  # More than one TLS record.
    job.run_to_end()
    assert_saved(job, sent)
    assert job.estimates().last(updates=2000)


@pytest.mark.parametrize(
    ("listener", "settings", "error"),
    [
        ("SASL", sasl("PLAIN", WRONG), "refused the login; check kafka.sasl_username"),
        ("SASL", sasl("SCRAM-SHA-512", WRONG), "refused the login; check kafka.sasl_username"),
        ("SASL", sasl("SCRAM-SHA-256", user="nobody"), "refused the login"),
        ("CLEAR", sasl("SCRAM-SHA-256", encrypted=False), "check kafka.sasl_mechanism"),
        ("TLS", TLS | {"ssl_cafile": "other.crt"}, "is not trusted.*Set kafka.ssl_cafile"),
        ("TLS", TLS | {"ssl_cafile": "ca.key"}, "kafka.ssl_cafile: cannot load it"),
        ("MUTUAL", TLS, "refused the TLS connection.*kafka.ssl_certfile"),
        ("MUTUAL", STRANGER, "refused the TLS connection.*kafka.ssl_certfile"),
        ("MUTUAL", MUTUAL | {"ssl_password": WRONG}, "cannot load it with.*ssl_password"),
    ],
)
def test_a_wrong_password_or_certificate_gives_a_plain_error(connect, listener, settings, error):
    with pytest.raises(SketchdError, match=error) as refusal:
        connect(listener, settings, is_refused=True).run_to_end()
    assert WRONG not in str(refusal.value)


def test_a_refusal_is_read_although_the_broker_has_hung_up(connect, monkeypatch):
    receive = KafkaTCPTransport._sock_recv

    def late(transport):
        if b"Invalid username" in transport._sock.recv(4096, socket.MSG_PEEK):
            poller = select.poll()
            poller.register(transport._sock, getattr(select, "POLLRDHUP", select.POLLHUP))
            poller.poll(2000)
        return receive(transport)

    job = connect("CLEAR", sasl("PLAIN", WRONG, encrypted=False))
    monkeypatch.setattr(KafkaTCPTransport, "_sock_recv", late)
    with pytest.raises(SketchdError, match="refused the login"):
        job.estimates()


def test_the_wrong_protocol_is_waited_for_with_a_hint(connect, caplog):
    with connect("TLS", {}, is_refused=True).running():
        eventually(lambda: "check `bootstrap_servers` and `security_protocol`" in caplog.text)


def test_the_host_name_must_be_the_certificates(connect):
    with pytest.raises(SketchdError, match="not trusted: Hostname mismatch"):
        connect("TLS", TLS, host="localhost", is_refused=True).run_to_end()


def test_secrets_reach_no_log_snapshot_or_topic(connect, monkeypatch):
    secrets = {"sasl_password": "${KAFKA_PASSWORD}", "ssl_password": "${file:key-password}"}
    job = connect("SASL", MUTUAL | sasl("PLAIN") | secrets)
    (job.folder / "key-password").write_text(f"{PASSWORD}\n")
    job.create_topic(1)
    sent = send(job, 10, 0)
    job.send([b"not json"])
    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    done = command("--verbose", "run", job.path, "--until-end")
    assert_saved(job, sent)
    monkeypatch.setenv("KAFKA_PASSWORD", WRONG)
    refused = command("--verbose", "run", job.path, "--until-end", check=False)
    assert refused.returncode == 1
    assert refused.stderr.splitlines()[-1].startswith("sketchd: Kafka refused the login")
    assert "Traceback" not in refused.stderr

    traces = [done.stdout, done.stderr, refused.stdout, refused.stderr, dead_letters(job)]
    traces += [path.read_bytes() for path in (job.folder / "state").iterdir()]
    traces += job.records(job.output)
    assert PASSWORD not in repr(traces) and WRONG not in repr(traces)
