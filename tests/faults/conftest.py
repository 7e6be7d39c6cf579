import logging
import shutil
import subprocess
import threading
from contextlib import ExitStack, closing

import pytest

from sketchd.api.registry import installed
from sketchd.broker import LocalCluster, NoBrokerError
from sketchd.kafka.reader import Reader
from tests.faults.probe import METHODS
from tests.jobs import Job, unavailable

pytest.register_assert_rewrite("tests.faults.truth")

PASSWORD = "correct-horse-battery"


@pytest.fixture(autouse=True)
def probe_and_logs(monkeypatch, caplog):
    monkeypatch.setitem(installed().plugins, "probe", METHODS)
    caplog.set_level(logging.ERROR, "kafka")
    caplog.set_level(logging.INFO, "sketchd")


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A folder with two authorities. `ca` signed the broker and the client; `other`, a stranger."""
    if not shutil.which("openssl"):
        unavailable("openssl is not installed")
    folder = tmp_path_factory.mktemp("certificates")

    def issue(name, options="-nodes"):
        request = "openssl req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        files = f"-subj /CN={name} -keyout {name}.key -out {name}.crt"
        command = f"{request} {files} {options}".split()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    issue("ca")
    issue("other")
    issue("broker", "-nodes -CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1")
    issue("client", f"-passout pass:{PASSWORD} -CA ca.crt -CAkey ca.key")
    issue("stranger", "-nodes -CA other.crt -CAkey other.key")
    pair = [(folder / name).read_text() for name in ("broker.key", "broker.crt")]
    (folder / "broker.pem").write_text("".join(pair))
    return folder


@pytest.fixture(scope="session")
def own_broker(certificates):
    """A broker that tests may kill, with a listener for each way to log in.

    Of its users, only `limited` needs ACLs.
    """
    login = "org.apache.kafka.common.security.{}LoginModule required {};".format
    users = f'user_admin="{PASSWORD}" user_limited="{PASSWORD}"'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": certificates / "broker.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificates / "ca.crt",
        "listener.name.mutual.ssl.client.auth": "required",
        "listener.name.sasl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl.plain.sasl.jaas.config": login("plain.Plain", users),
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": login("scram.Scram", ""),
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": login("scram.Scram", ""),
        "listener.name.clear.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.clear.plain.sasl.jaas.config": login("plain.Plain", users),
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
        "log.cleaner.backoff.ms": 200,
    }
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL", "CLEAR": "SASL_PLAINTEXT"}
    scram = [f"--add-scram=SCRAM-SHA-{n}=[name=admin,password={PASSWORD}]" for n in (256, 512)]
    cluster = LocalCluster(properties=properties, listeners=listeners, format_options=scram)
    with ExitStack() as stack:
        try:
            stack.enter_context(cluster)
        except NoBrokerError as error:
            unavailable(str(error))
        yield cluster


@pytest.fixture
def own_job(own_broker, tmp_path):
    own_broker.start()
    with closing(Job(own_broker.address, tmp_path)) as job:
        yield job


@pytest.fixture
def fetching(monkeypatch):
    """Clear it to hold the engine between two fetches. Waiting on `.is_held` makes sure."""
    gate, poll = threading.Event(), Reader.poll
    gate.is_held = threading.Event()

    def held_poll(*arguments):
        if not gate.is_set():
            gate.is_held.set()
            gate.wait()
        return poll(*arguments)

    monkeypatch.setattr(Reader, "poll", held_poll)
    gate.set()
    yield gate
    gate.set()
