"""Connects clients, waits out an absent broker, and words what waiting cannot cure."""

import logging
import socket
import ssl
import time
from collections.abc import Callable
from threading import Event
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from sketchd.config import Kafka
from sketchd.errors import ConfigError, SketchdError, Stopped
from sketchd.kafka.acls import ADVICE
from sketchd.kafka.login import login_options, what_to_check
from sketchd.kafka.oauth import NoTokenError
from sketchd.kafka.seam import keep_last_response

log = logging.getLogger(__name__)

T = TypeVar("T")

_REMIND_EVERY = 30
_BOOTSTRAP_MS = 3000
_PASSING = (errors.RetriableError, errors.KafkaTimeoutError, errors.UnknownBrokerIdError)
_NOT_OFFERED = (errors.UnsupportedSaslMechanismError, errors.IllegalSaslStateError)


class _LoginFailed(errors.SaslAuthenticationFailedError):  # type: ignore[misc]
    """Its argument is a sentence for the user."""


class _WatchedConnections(KafkaConnectionManager):  # type: ignore[misc]
    """Counts closed connections, and stops at a refused login, which it would try for ever."""

    disconnects = 0
    _refusal: Exception | None = None

    def get_connection(self, *arguments: Any, **options: Any) -> Any:
        if self._refusal:
            raise self._refusal
        connection = super().get_connection(*arguments, **options)
        if not connection.init_future.is_done:
            connection.init_future.add_errback(self._note)
            connection.close_future.add_both(self._count)
            keep_last_response(connection)
        return connection

    def _count(self, _: object) -> None:
        self.disconnects += 1

    def _note(self, error: Exception) -> None:
        mechanism = self.config["sasl_mechanism"]
        advice = what_to_check(mechanism)
        if isinstance(error, _NOT_OFFERED):
            self._refusal = error
        elif isinstance(error, errors.SaslAuthenticationFailedError):
            self._refusal = _LoginFailed(f"Kafka refused the login; {advice}")
        elif type(error).__module__.startswith(("gssapi", "botocore", "pywintypes")):
            self._refusal = _LoginFailed(f"cannot log in by {mechanism} ({error}); {advice}")


class Connection:
    """How to reach a cluster. `patience` is the seconds to wait for it; None is for ever."""

    def __init__(self, settings: Kafka, stop: Event | None = None, patience: float | None = None):
        self.stop = stop or Event()
        self._settings, self._patience = settings, patience
        self._tls = _tls_context(settings) if "SSL" in settings.security_protocol else None
        self._login, self._has_connected = login_options(settings), False
        self._reported_at: float | None = None
        #: Runs right before each write to Kafka, and raises to prevent it.
        self.guard: Callable[[], None] = lambda: None

    @property
    def is_up(self) -> bool:
        return self._reported_at is None

    def admin(self) -> Any:
        return self._connect(KafkaAdminClient, request_timeout_ms=10_000)

    def consumer(self, **options: Any) -> Any:
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "allow_auto_create_topics": False,
            "metadata_max_age_ms": 10_000,
            # A partition's share is decoded at once, which takes a millisecond or more of Python.
            "max_partition_fetch_bytes": 16 * 2**20,
            "fetch_max_bytes": 31 * 2**20,  # glibc reuses no buffer of 32 MiB or more.
            "fetch_max_wait_ms": 450,
            # The seam makes one record of a whole fetch; without it, this bounds a poll.
            "max_poll_records": 50_000,
            "metrics_enabled": False,
        }
        return self._connect(KafkaConsumer, **{**defaults, **options})

    def producer(self, **options: Any) -> Any:
        defaults = {"max_request_size": 64 * 2**20, "metrics_enabled": False}
        return self._connect(KafkaProducer, **{**defaults, **options})

    def retry(self, action: Callable[[], T]) -> T:
        """Do something that needs the broker, again and again until it answers."""
        started, delay = time.monotonic(), 0.05
        while True:
            try:
                result = action()
            except _PASSING as error:
                waited = time.monotonic() - started
                if self._patience is not None and waited > self._patience:
                    raise SketchdError(f"cannot reach {self._trouble(error)}") from None
                # A new leader is usually found sooner.
                if waited > 0.5 and not self.stop.is_set():
                    self._report(error)
            except errors.KafkaError as error:
                raise explain(error) from None
            else:
                if not self.is_up:
                    log.info("Kafka is answering")
                self._reported_at = None
                return result
            if self.stop.wait(delay):
                raise Stopped
            delay = min(2 * delay, 1.0)

    def _connect(self, kind: Any, **options: Any) -> Any:
        settings = self._settings
        options |= {
            "bootstrap_servers": settings.addresses,
            "client_id": "sketchd",
            "bootstrap_timeout_ms": _BOOTSTRAP_MS,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": settings.security_protocol,
            "ssl_context": self._tls,
            **self._login,
        }

        def attempt() -> Any:
            self._check_token()
            networks = []

            def network(**config: Any) -> Any:
                selector = NetworkSelector(**config)
                networks.append(KafkaNetClient(selector, _WatchedConnections(selector, **config)))
                # kafka-python takes this option and drops it, so readers would remake topics.
                may_create = config.get("allow_auto_create_topics", False)
                networks[-1].cluster.config["allow_auto_create_topics"] = may_create
                return networks[-1]

            try:
                return kind(**options, kafka_client=network)
            except Exception as error:
                # A constructor that fails leaves its thread and sockets behind.
                for opened in networks:
                    opened.close()
                if isinstance(error, _PASSING):
                    self._check_tls()
                raise

        client, self._has_connected = self.retry(attempt), True
        return client

    def _check_token(self) -> None:
        """A mistake ends the start. Later on it is waited out, since it may be a late renewal."""
        try:
            if provider := self._login.get("sasl_oauth_token_provider"):
                provider.token()
        except NoTokenError as error:
            if error.may_pass or self._has_connected:
                raise
            raise SketchdError(error.reason) from None

    def _report(self, error: Exception) -> None:
        now = time.monotonic()
        if self._reported_at is None or now - self._reported_at > _REMIND_EVERY:
            self._reported_at = now
            log.warning("waiting for %s", self._trouble(error))

    def _trouble(self, error: Exception) -> str:
        try:  # A client reports a login that lacks its token as any other failure to connect.
            self._check_token()
        except NoTokenError as missing:
            return f"Kafka, for want of a token: {missing.reason}"
        return (
            f"Kafka at {','.join(self._settings.addresses)} ({type(error).__name__}); if it is "
            "running, check `bootstrap_servers` and `security_protocol` under [kafka]"
        )

    def _check_tls(self) -> None:
        """kafka-python retries a refused certificate in silence, so shake hands once to see."""
        for address in self._settings.addresses if self._tls else ():
            assert self._tls is not None
            host, _, port = address.rpartition(":") if ":" in address else (address, "", "9092")
            host = host.strip("[]")
            try:
                with (
                    socket.create_connection((host, int(port)), timeout=1) as plain,
                    self._tls.wrap_socket(plain, server_hostname=host) as secure,
                ):
                    secure.recv(1)  # TLS 1.3 refuses a client's certificate after the handshake.
            except ssl.SSLCertVerificationError as error:
                raise SketchdError(
                    f"the certificate of {address} is not trusted: {error.verify_message}. "
                    "Set kafka.ssl_cafile to its authority, and use the host name that it bears."
                ) from None
            except ssl.SSLError as error:
                if "ALERT" in (error.reason or ""):
                    raise SketchdError(
                        f"{address} refused the TLS connection ({error.reason}). If it wants a "
                        "client certificate, check kafka.ssl_certfile and kafka.ssl_keyfile."
                    ) from None
            except OSError:
                pass


def disconnects(client: Any) -> int:
    """A count that rises whenever one of the client's connections ends."""
    return int(client._manager.disconnects)


def abandon(producer: Any, timeout: float = 0.5) -> None:
    """Close a producer, whether or not the broker takes what it still holds."""
    try:
        producer.close(timeout=timeout)
    except errors.KafkaTimeoutError:  # It raises before it has stopped its thread.
        producer._sender.force_close()


def explain(error: Exception) -> SketchdError:
    if isinstance(error, _LoginFailed):
        return SketchdError(error.args[0])
    if isinstance(error, errors.SaslAuthenticationFailedError):
        return SketchdError("Kafka refused the login; check the `sasl_` keys under [kafka]")
    if isinstance(error, _NOT_OFFERED):
        return SketchdError(
            "Kafka does not offer this login; check kafka.sasl_mechanism and security_protocol"
        )
    if isinstance(error, errors.AuthorizationError):
        return SketchdError(f"Kafka denied access ({error}); {ADVICE}")
    if isinstance(error, errors.MessageSizeTooLargeError):
        return SketchdError("Kafka refused a message as too large; lower output.max_message_bytes")
    return SketchdError(f"Kafka reported {error}")


def _tls_context(settings: Kafka) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ssl_cafile)
    except OSError as error:
        raise ConfigError(f"kafka.ssl_cafile: cannot load it as PEM: {error}") from None
    context.check_hostname = settings.ssl_check_hostname
    # Python 3.13 turns this on, and it refuses many private authorities that Kafka's clients take.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.ssl_certfile:
        password = settings.ssl_password.get_secret_value() if settings.ssl_password else ""
        try:
            context.load_cert_chain(settings.ssl_certfile, settings.ssl_keyfile, password)
        except OSError as error:
            raise ConfigError(
                f"kafka.ssl_certfile: cannot load it with ssl_keyfile and ssl_password: {error}"
            ) from None
    return context
