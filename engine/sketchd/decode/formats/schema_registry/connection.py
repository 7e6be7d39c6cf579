"""Requests to a schema registry, which tell an outage from a schema that is not there."""

import base64
import json
import logging
import ssl
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from threading import Event
from typing import TypeVar
from urllib.error import HTTPError

from sketchd.config import SchemaRegistry
from sketchd.errors import ConfigError, Stopped

log = logging.getLogger(__name__)
T = TypeVar("T")

# The registry's codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
_FAILURES = (OSError, HTTPException, ValueError, LookupError, TypeError, AttributeError)
_HINTS = {
    401: "; check schema_registry.username and password",
    403: "; check schema_registry.username and password",
    404: "; check schema_registry.url",
}


class Connection:
    """Waits out an outage, so that it costs no message. `url` is the root of Confluent's API."""

    def __init__(self, settings: SchemaRegistry, url: str, stop: Event) -> None:
        self._url, self._stop = url, stop
        try:
            self._tls = ssl.create_default_context(cafile=settings.ssl_cafile)
        except OSError as error:
            raise ConfigError(f"schema_registry.ssl_cafile: cannot load it: {error}") from None
        password = settings.password.get_secret_value() if settings.password else ""
        self._login = settings.username and base64.b64encode(
            f"{settings.username}:{password}".encode()
        )
        # A request that a working registry answers: the last that gave a schema, once one has.
        self._probe = f"{url}/schemas/ids/{2**31 - 1}"

    def get(self, url: str, parse: Callable[[bytes], T]) -> T | None:
        """The parsed answer, or None if the registry is working and has nothing to give there."""
        delay, is_working = 0.25, False
        while True:
            try:
                if (body := self._request(url)) is None:
                    return None
                answer = parse(body)
            except _FAILURES as error:
                status = getattr(error, "code", 0)
                # The message chose this request, so a rejection of it alone must not stall the
                # engine. It counts if it comes both before and after a probe that succeeds.
                if self._may_be_rejection(url, status) and (is_working or self._answers_probe()):
                    if is_working:
                        return None
                    is_working = True
                    continue
                hint, is_working = _HINTS.get(status, ""), False
                log.warning("waiting for the schema registry at %s: %s%s", self._url, error, hint)
            else:
                self._probe = url
                return answer
            if self._stop.wait(delay):
                raise Stopped
            delay = min(2 * delay, 10)

    def _may_be_rejection(self, url: str, status: int) -> bool:
        # Every registry serves /schemas/ids, so a bare 404 there is a proxy's or a wrong URL's.
        is_optional = not url.startswith(f"{self._url}/schemas/ids/")
        return status in (400, 403, 405, 422) or (status in (404, 501) and is_optional)

    def _answers_probe(self) -> bool:
        try:
            self._request(self._probe)
        except _FAILURES:
            return False
        return True

    def _request(self, url: str) -> bytes | None:
        request = urllib.request.Request(url)
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {self._login.decode()}")
        try:
            with urllib.request.urlopen(request, timeout=3, context=self._tls) as response:
                return bytes(response.read())
        except HTTPError as error:
            with error:
                if _is_not_found(error):
                    return None
            raise


def _is_not_found(error: HTTPError) -> bool:
    try:
        return error.code == 404 and json.load(error)["error_code"] in _NOT_FOUND
    except _FAILURES:
        return False
