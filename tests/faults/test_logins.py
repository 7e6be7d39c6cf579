"""OAUTHBEARER and Kerberos on a real broker, and as much of MSK IAM as runs without AWS."""

import json
import os
import sys
import time
from contextlib import suppress
from datetime import datetime
from urllib.parse import parse_qs, urlsplit

import pytest
from botocore.auth import SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from kafka.net.sasl import get_sasl_mechanism

import sketchd
from sketchd.config import Kafka
from sketchd.errors import ConfigError, SketchdError
from sketchd.kafka import login, oauth
from sketchd.kafka.client import Connection
from sketchd.sampling.starter import config_for_topic
from tests.faults.identity import TokenServer
from tests.faults.truth import assert_saved, published, send
from tests.jobs import PASSWORD, eventually

SASL = {"security_protocol": "SASL_PLAINTEXT"}
OAUTH = SASL | {"sasl_mechanism": "OAUTHBEARER"}
KERBEROS = SASL | {"sasl_mechanism": "GSSAPI", "sasl_kerberos_domain_name": "localhost"}
IAM = {"security_protocol": "SASL_SSL", "sasl_mechanism": "AWS_MSK_IAM"}


@pytest.fixture
def server(issuer):
    with TokenServer(issuer) as server:
        yield server


def client_of(server, secret=PASSWORD):
    client = {"sasl_oauth_client_id": "sketchd", "sasl_oauth_client_secret": secret}
    return OAUTH | client | {"sasl_oauth_token_url": server.url, "sasl_oauth_scope": "a b"}


def test_it_outlives_its_tokens_and_waits_out_the_token_server(connect, server, caplog):
    server.life = 3
    job = connect("OAUTH", client_of(server))
    job.create_topic(1)
    sent = send(job, 10, 0)

    def has_expired(token):
        return time.time() > oauth._expiry(token) + 0.5

    with job.running() as estimates:
        published(estimates, sent)
        eventually(lambda token=server.issued[-1]: has_expired(token))
        published(estimates, sent := sent + send(job, 10, 1))

        server.answer = 503, {}
        eventually(lambda: "for want of a token" in caplog.text and has_expired(server.issued[-1]))
        assert "answered 503" in caplog.text
        sent += send(job, 10, 2)
        server.life, server.answer = 600, None
        published(estimates, sent)
        eventually(lambda: job.estimates().last(updates=len(sent)))
    assert_saved(job, sent)
    assert server.forms[0] == {"grant_type": "client_credentials", "scope": "a b"}
    traces = caplog.text + repr([path.read_bytes() for path in (job.folder / "state").iterdir()])
    assert not [secret for secret in (PASSWORD, *server.issued) if secret in traces]


def test_a_token_is_shared_then_replaced_before_it_expires(server, monkeypatch):
    monkeypatch.setattr(oauth, "_PAUSE", 0)
    provider, now = oauth.ClientCredentials(Kafka(**client_of(server))), time.time()

    def token_after(seconds):
        monkeypatch.setattr(oauth.time, "time", lambda: now + seconds)
        with suppress(oauth.NoTokenError):
            provider.token()
        provider._refreshing.join()
        return provider._token.value and provider.token()

    assert token_after(0) == token_after(400) == server.issued[0]
    server.answer = 500, {}
    assert token_after(460) == server.issued[0]
    provider._refreshing.join()
    server.answer = None
    assert token_after(470) == server.issued[1]


def test_a_token_file_serves_the_producer_init_a_run_and_tail(connect, issuer, tmp_path):
    (path := tmp_path / "token").write_text(f"{issuer.token()}\n")
    job = connect("OAUTH", OAUTH | {"sasl_oauth_token_file": path})
    extended = '[kafka]\nsasl_oauth_extensions = { logicalCluster = "one" }'
    job.path.write_text(job.path.read_text().replace("[kafka]", extended))
    with sketchd.Producer(job.path) as producer:
        producer.send([1, 2], [1, 2], [3, 4])
    assert '{ logicalCluster = "one" }' in config_for_topic(job.topic, None, job.path)
    job.run_to_end()
    assert job.estimates().last(updates=2)

    for content, error in [
        (issuer.token(aud="another"), "refused the login; check that the broker trusts"),
        (issuer.token(life=-1), "token_file: .* has expired"),
        ("two words", "should hold one token"),
    ]:
        path.write_text(content)
        with pytest.raises(SketchdError, match=error):
            job.estimates()


@pytest.mark.parametrize(
    ("secret", "answer", "error"),
    [
        ("wrong", None, "answered 401; check kafka.sasl_oauth_client_id, client_secret"),
        (PASSWORD, (404, {}), "answered 404; check kafka.sasl_oauth_token_url"),
        (PASSWORD, (200, ["a-secret"]), "gave no `access_token`"),
    ],
)
def test_a_token_server_that_refuses_ends_the_start(connect, server, secret, answer, error):
    server.answer = answer
    with pytest.raises(SketchdError, match=error):
        connect("OAUTH", client_of(server, secret)).run_to_end()


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        (OAUTH, "needs `sasl_oauth_token_url`, .* or else `sasl_oauth_token_file`"),
        (OAUTH | {"sasl_oauth_token_file": "t", "sasl_oauth_scope": "s"}, "not use `sasl_oauth_sc"),
        (KERBEROS | {"sasl_username": "me"}, "GSSAPI does not use `sasl_username`"),
        (IAM | SASL, "needs security_protocol = 'SASL_SSL'"),
        ({"sasl_oauth_token_file": "t"}, "`sasl_` keys need security_protocol"),
    ],
)
def test_keys_that_do_not_fit_the_mechanism_are_refused(settings, error):
    with pytest.raises(ValueError, match=error):
        Kafka(**settings)


@pytest.mark.parametrize(("settings", "module"), [(KERBEROS, "gssapi"), (IAM, "botocore.session")])
def test_a_missing_package_is_named(monkeypatch, settings, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=f"needs the package {module}.*pip install"):
        Connection(Kafka(**settings))


def test_kerberos(connect, realm, monkeypatch, tmp_path):
    pytest.importorskip("gssapi", reason="it needs sketchd[kerberos]")
    if realm is None:
        pytest.skip("it needs MIT Kerberos's KDC and kadmin.local")
    for name, value in {**realm.environment, "KRB5CCNAME": f"FILE:{tmp_path}/tickets"}.items():
        monkeypatch.setenv(name, value)
    job = connect("KERBEROS", KERBEROS)
    job.create_topic(1)
    sent = send(job, 10, 0)
    with realm.running():
        monkeypatch.setenv("KRB5_CLIENT_KTNAME", f"{tmp_path}/absent")
        with pytest.raises(SketchdError, match=r"cannot log in by GSSAPI.*ticket or keytab"):
            job.run_to_end()
        monkeypatch.setenv("KRB5_CLIENT_KTNAME", str(realm.folder / "client"))
        job.run_to_end()
        assert job.estimates().last(updates=10)
    assert_saved(job, sent)


@pytest.fixture
def no_aws(monkeypatch, tmp_path):
    """No credentials, and nowhere beyond the environment to look for any."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    login._aws_session.cache_clear()
    yield
    login._aws_session.cache_clear()


@pytest.mark.usefixtures("no_aws")
def test_iam_signs_its_login_as_botocore_would(connect, monkeypatch):
    job = connect("SASL", IAM | {"ssl_cafile": "ca.crt"})
    with pytest.raises(ConfigError, match="needs a region; set AWS_REGION"):
        job.run_to_end()
    login._aws_session.cache_clear()
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    with pytest.raises(SketchdError, match="found no credentials"):
        job.run_to_end()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-key")
    with pytest.raises(SketchdError, match="does not offer this login"):  # Only MSK does.
        job.run_to_end()

    mechanism = get_sasl_mechanism("AWS_MSK_IAM")(host="broker.test", **IAM)
    sent = json.loads(mechanism.auth_bytes())
    request = AWSRequest("GET", "https://broker.test/", params={"Action": "kafka-cluster:Connect"})
    signer = SigV4QueryAuth(Credentials("dummy-id", "dummy-key"), "kafka-cluster", "eu-west-1", 900)
    signed_at = datetime.strptime(sent["x-amz-date"], "%Y%m%dT%H%M%S%z")
    monkeypatch.setattr("botocore.auth.get_current_datetime", lambda: signed_at)
    signer.add_auth(request)
    assert parse_qs(urlsplit(request.url).query)["X-Amz-Signature"] == [sent["x-amz-signature"]]
