"""Posts JSON to a receiver. Its URL is a secret, so no error holds any part of it."""

import base64
import os
import socket
import ssl
from http.client import HTTPException
from typing import Any
from urllib.error import URLError
from urllib.parse import unquote, urlsplit
from urllib.request import (
    HTTPHandler,
    HTTPSHandler,
    OpenerDirector,
    ProxyHandler,
    Request,
    UnknownHandler,
)

from sketchd.config import Receiver
from sketchd.errors import ConfigError
from sketchd.output.estimate import encode

TIMEOUT = 10
_ALERTMANAGER_PATH = "/api/v2/alerts"
_HINTS = {
    **dict.fromkeys(
        [301, 302, 303, 307, 308], "redirects are not followed, so set the final `url`"
    ),
    **dict.fromkeys([401, 403], "check `url` and `token`"),
    **dict.fromkeys([400, 404, 405, 410], "check `url` and `type`"),
}


class DeliveryError(Exception):
    """A post that was not accepted.

    Args:
        reason: Fit to show.
        status: The HTTP status, if there was an answer.
        retry_after: Seconds that the receiver asked us to wait.
    """

    def __init__(self, reason: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after
        #: Whether the receiver objects to this message, and may well accept the next.
        self.is_refusal = status in (400, 413, 422)


class Endpoint:
    def __init__(self, name: str, receiver: Receiver) -> None:
        url = urlsplit(receiver.url.get_secret_value())
        login, _, host = url.netloc.rpartition("@")
        if receiver.type == "alertmanager":
            root = url.path.rstrip("/").removesuffix(_ALERTMANAGER_PATH)
            url = url._replace(path=root + _ALERTMANAGER_PATH)
        self._url = url._replace(netloc=host).geturl()
        self._headers = {"Content-Type": "application/json", "User-Agent": "sketchd"}
        if receiver.token:
            self._headers["Authorization"] = f"Bearer {receiver.token.get_secret_value()}"
        elif login:
            encoded = base64.b64encode(unquote(login).encode()).decode()
            self._headers["Authorization"] = f"Basic {encoded}"
        try:
            tls = ssl.create_default_context(cafile=receiver.ssl_cafile)
        except OSError as error:
            raise ConfigError(f"receivers.{name}.ssl_cafile: cannot load it: {error}") from None
        # No handler for redirects: the GET that follows one would pass for a delivery.
        self._opener = OpenerDirector()
        for handler in (ProxyHandler(), HTTPHandler(), HTTPSHandler(context=tls), UnknownHandler()):
            self._opener.add_handler(handler)

    def post(self, message: Any) -> None:
        """The answer's body is never read, since it may quote the URL."""
        request = Request(self._url, encode(message), self._headers)
        try:
            with self._opener.open(request, timeout=TIMEOUT) as reply:
                status, wait = reply.status, reply.headers.get("Retry-After", "")
        except (OSError, HTTPException, ValueError) as error:
            raise DeliveryError(_explain(error)) from None
        if not 200 <= status < 300:
            reason = "; ".join(filter(None, [f"HTTP {status}", _HINTS.get(status)]))
            raise DeliveryError(reason, status, float(wait) if wait.isdecimal() else 0)


def _explain(error: object) -> str:
    """From the error's type and number alone. Its text may name the host."""
    match error:
        case URLError():
            return _explain(error.reason)
        case ssl.SSLCertVerificationError():
            return "its certificate is not trusted for that host; check `url` and `ssl_cafile`"
        case ssl.SSLError():
            return "TLS failed; check that it serves https"
        case socket.gaierror():
            return "its host name was not found"
        case TimeoutError():
            return f"no answer in {TIMEOUT} s"
        case OSError(errno=int(number)):
            return os.strerror(number).lower()
    return f"no HTTP answer ({type(error).__name__})"
