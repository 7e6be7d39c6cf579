"""Tokens for OAUTHBEARER: from a file, or from a token server by client credentials."""

import base64
import json
import logging
import math
import re
import ssl
import time
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from threading import Lock, Thread
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode

from kafka import errors
from kafka.net.sasl.oauth import AbstractTokenProvider

from sketchd.config import Kafka
from sketchd.errors import ConfigError

log = logging.getLogger(__name__)

#: The share of its life after which a token is replaced. Connections log in again after 0.85.
_REFRESH_AT = 0.75
#: Seconds for the token server to answer, and the life of a token that names no expiry.
_TIMEOUT, _DEFAULT_LIFE = 10.0, 300.0
#: Seconds between requests, which is also the most that a login waits for one.
_PAUSE = 1.0
#: A token with fewer seconds left might expire on its way, and a refusal ends the run.
_MARGIN = 1.0
_FAILURES = (OSError, HTTPException, ValueError, LookupError, TypeError)


class NoTokenError(errors.KafkaConnectionError):  # type: ignore[misc]
    """kafka-python retries it, as it does a lost connection. `may_pass` if it is an outage."""

    def __init__(self, reason: str, *, may_pass: bool = False) -> None:
        super().__init__(reason)
        self.reason, self.may_pass = reason, may_pass


class _Token(NamedTuple):
    value: str = ""
    refresh_at: float = 0
    expires_at: float = 0


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, settings: Kafka) -> None:
        self._settings = settings

    def extensions(self) -> dict[str, str]:
        return self._settings.sasl_oauth_extensions


class TokenFile(_Provider):
    """Read at each login, so that whatever renews the file need tell nobody."""

    def token(self) -> str:
        path = self._settings.sasl_oauth_token_file or Path()
        where = f"kafka.sasl_oauth_token_file: {path}"
        try:
            token = path.read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise NoTokenError(f"{where} cannot be read: {error.strerror}") from None
        if not _is_token(token):
            raise NoTokenError(f"{where} should hold one token, and nothing else")
        if _expiry(token) <= time.time() + _MARGIN:
            raise NoTokenError(f"{where} holds a token that has expired; renew it")
        return token


class ClientCredentials(_Provider):
    """One token for all connections. It stays in use, while it lasts, if a refresh fails."""

    def __init__(self, settings: Kafka) -> None:
        super().__init__(settings)
        try:
            self._tls = ssl.create_default_context(cafile=settings.sasl_oauth_cafile)
        except OSError as error:
            raise ConfigError(f"kafka.sasl_oauth_cafile: cannot load it as PEM: {error}") from None
        self._lock = Lock()
        self._refreshing, self._asked_at = Thread(), -math.inf
        # The refreshing thread replaces these two.
        self._token = _Token()
        self._failure: NoTokenError | None = None

    def token(self) -> str:
        """kafka-python calls it on a client's network thread, so the request has another."""
        if time.time() >= self._token.refresh_at:
            with self._lock:
                if not self._refreshing.is_alive() and time.monotonic() > self._asked_at + _PAUSE:
                    self._refreshing = Thread(target=self._refresh, name="token", daemon=True)
                    self._refreshing.start()
                    self._asked_at = time.monotonic()
                self._refreshing.join(max(0, self._asked_at + _PAUSE - time.monotonic()))
        if time.time() < (token := self._token).expires_at:
            return token.value
        failure = self._failure or NoTokenError(f"{self._server} has not answered", may_pass=True)
        raise NoTokenError(failure.reason, may_pass=failure.may_pass)

    @property
    def _server(self) -> str:
        return f"the token server at {self._settings.sasl_oauth_token_url}"

    def _refresh(self) -> None:
        try:
            self._token, self._failure = self._request(), None
        except _FAILURES as error:
            had_failed, self._failure = self._failure, self._explain(error)
            if self._token.value and not had_failed:
                log.warning("cannot refresh the login to Kafka: %s", self._failure.reason)

    def _request(self) -> _Token:
        settings, asked_at = self._settings, time.time()
        assert settings.sasl_oauth_token_url and settings.sasl_oauth_client_secret
        form = {
            "grant_type": "client_credentials",
            "scope": settings.sasl_oauth_scope,
            "audience": settings.sasl_oauth_audience,
        }
        body = urlencode({name: value for name, value in form.items() if value}).encode()
        client = settings.sasl_oauth_client_id, settings.sasl_oauth_client_secret.get_secret_value()
        login = base64.b64encode(":".join(quote_plus(part or "") for part in client).encode())
        request = urllib.request.Request(settings.sasl_oauth_token_url, body)
        request.add_header("Accept", "application/json")
        request.add_unredirected_header("Authorization", f"Basic {login.decode()}")
        with urllib.request.urlopen(request, timeout=_TIMEOUT, context=self._tls) as response:
            answer = json.loads(response.read(2**20))
        if not _is_token(token := answer["access_token"]):
            raise ValueError
        life = min(float(answer.get("expires_in") or math.inf), _expiry(token) - asked_at)
        life = life if 0 < life < math.inf else _DEFAULT_LIFE
        usable = max(life - _MARGIN, _REFRESH_AT * life)
        return _Token(token, asked_at + _REFRESH_AT * life, asked_at + usable)

    def _explain(self, error: Exception) -> NoTokenError:
        """It never quotes the answer, which may hold a token."""
        if isinstance(error, HTTPError):
            error.close()
            if error.code >= 500 or error.code in (408, 429):
                return NoTokenError(f"{self._server} answered {error.code}", may_pass=True)
            keys = (
                "client_id, client_secret and scope"
                if error.code in (400, 401, 403)
                else "token_url"
            )
            return NoTokenError(
                f"{self._server} answered {error.code}; check kafka.sasl_oauth_{keys}"
            )
        if isinstance(cause := getattr(error, "reason", error), ssl.SSLCertVerificationError):
            return NoTokenError(
                f"the certificate of {self._server} is not trusted: {cause.verify_message}. "
                "Set kafka.sasl_oauth_cafile to its authority."
            )
        if isinstance(error, OSError):
            return NoTokenError(f"{self._server} cannot be reached: {cause}", may_pass=True)
        return NoTokenError(
            f"{self._server} gave no `access_token`; check kafka.sasl_oauth_token_url"
        )


def _is_token(text: str) -> bool:
    return bool(re.fullmatch(r"[!-~]+", text))


def _expiry(token: str) -> float:
    """That of a JWT, which only the broker verifies. Other tokens tell none."""
    with suppress(ValueError, LookupError, TypeError):
        return float(json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return math.inf
