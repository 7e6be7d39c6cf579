import logging
from contextlib import ExitStack, closing

import pytest

from sketchd.api.registry import installed
from sketchd.broker import LocalCluster, NoBrokerError
from tests.faults.identity import Issuer, Realm
from tests.faults.probe import METHODS
from tests.jobs import PASSWORD, Job, unavailable

pytest.register_assert_rewrite("tests.faults.truth")
from tests.faults.truth import NORM, STREAM  # noqa: E402


@pytest.fixture(autouse=True)
def probe_and_logs(monkeypatch, caplog):
    monkeypatch.setitem(installed().plugins, "probe", METHODS)
    caplog.set_level(logging.ERROR, "kafka")
    caplog.set_level(logging.INFO, "sketchd")


@pytest.fixture(scope="session")
def issuer(tmp_path_factory):
    return Issuer(tmp_path_factory.mktemp("issuer"))


@pytest.fixture(scope="session")
def realm(tmp_path_factory):
    return Realm(tmp_path_factory.mktemp("realm")) if Realm.is_installed else None


@pytest.fixture(scope="session")
def own_broker(certificates, issuer, realm):
    """A broker that tests may kill, with a listener for each way to log in.

    Of its users, only `limited` needs ACLs.
    """
    login = "org.apache.kafka.common.security.{}LoginModule required {};".format
    users = f'user_admin="{PASSWORD}" user_limited="{PASSWORD}"'
    oauth = "listener.name.oauth.oauthbearer"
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
        "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
        f"{oauth}.sasl.jaas.config": login("oauthbearer.OAuthBearer", ""),
        f"{oauth}.sasl.server.callback.handler.class": (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallbackHandler"
        ),
        # With this, a connection must log in again before its token expires.
        f"{oauth}.connections.max.reauth.ms": 3_600_000,
        "sasl.oauthbearer.jwks.endpoint.url": (keys := issuer.keys_file.as_uri()),
        "sasl.oauthbearer.expected.issuer": "tests",
        "sasl.oauthbearer.expected.audience": "kafka",
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
        "log.cleaner.backoff.ms": 200,
    }
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL", "CLEAR": "SASL_PLAINTEXT"}
    listeners["OAUTH"] = "SASL_PLAINTEXT"
    java = [f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys}"]
    if realm:
        listeners["KERBEROS"] = "SASL_PLAINTEXT"
        java.append(f"-Djava.security.krb5.conf={realm.config}")
        properties["sasl.kerberos.service.name"] = "kafka"
        properties["listener.name.kerberos.gssapi.sasl.jaas.config"] = (
            "com.sun.security.auth.module.Krb5LoginModule required useKeyTab=true storeKey=true "
            f'isInitiator=false keyTab="{realm.folder}/broker" principal="kafka/localhost@TEST";'
        )
    scram = [f"--add-scram=SCRAM-SHA-{n}=[name=admin,password={PASSWORD}]" for n in (256, 512)]
    cluster = LocalCluster(
        properties=properties, listeners=listeners, format_options=scram, java_options=java
    )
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
def connect(own_broker, own_job, certificates, monkeypatch):
    """Point the job's config at a listener. The test's own clients keep to the open one."""

    def connect(listener, settings, host="127.0.0.1", is_refused=False, extra=""):
        values = {k: certificates / v if k.endswith("file") else v for k, v in settings.items()}
        lines = "\n".join(f'{key} = "{value}"' for key, value in values.items())
        own_job.address = own_broker.address_of(listener).replace("127.0.0.1", host)
        own_job.configure(STREAM + NORM + extra, kafka=lines).address = own_broker.address
        if is_refused and "sasl_mechanism" not in settings:  # Only a timeout leads to the check.
            monkeypatch.setattr("sketchd.kafka.client._BOOTSTRAP_MS", 200)
        return own_job

    return connect
