import logging
from contextlib import ExitStack, closing

import pytest

from sketchd.api.registry import installed
from sketchd.broker import LocalCluster, NoBrokerError
from tests.faults.probe import METHODS
from tests.jobs import PASSWORD, Job, unavailable

pytest.register_assert_rewrite("tests.faults.truth")


@pytest.fixture(autouse=True)
def probe_and_logs(monkeypatch, caplog):
    monkeypatch.setitem(installed().plugins, "probe", METHODS)
    caplog.set_level(logging.ERROR, "kafka")
    caplog.set_level(logging.INFO, "sketchd")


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
