"""A client for a Confluent-compatible schema registry."""

import base64
import json
import logging
import ssl
import urllib.error
import urllib.parse
import urllib.request
from functools import cache
from http.client import HTTPException
from threading import Event
from typing import Any

from sketchd.config import SchemaRegistry
from sketchd.errors import ConfigError, Stopped

log = logging.getLogger(__name__)

# The registry's codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
_HINTS = {
    401: "; check schema_registry.username and password",
    403: "; check schema_registry.username and password",
    404: "; check schema_registry.url",
}


class RegistryClient:
    """Asks each question once, and waits out an outage, so that it costs no message."""

    def __init__(self, settings: SchemaRegistry, stop: Event) -> None:
        self._url, self._stop = settings.url.rstrip("/"), stop
        try:
            self._tls = ssl.create_default_context(cafile=settings.ssl_cafile)
        except OSError as error:
            raise ConfigError(f"schema_registry.ssl_cafile: cannot load it: {error}") from None
        password = settings.password.get_secret_value() if settings.password else ""
        self._login = settings.username and base64.b64encode(
            f"{settings.username}:{password}".encode()
        )
        self._answers: dict[str, Any] = {}

    def schemas(self, number: int) -> list[str]:
        """The Avro schema with this id, after all those that it refers to."""
        texts, seen = [], set()

        def visit(path: str, what: str) -> None:
            if path not in self._answers:
                self._answers.setdefault(path, self._get(path))
            if (found := self._answers[path]) is None:
                raise ValueError(f"the schema registry has no {what}")
            if found.get("schemaType", "AVRO") != "AVRO":
                raise ValueError(f"its schema is {found['schemaType']}, not Avro")
            for reference in found.get("references") or ():
                subject, version = reference["subject"], reference["version"]
                if (subject, version) not in seen:
                    seen.add((subject, version))
                    where = f"/subjects/{urllib.parse.quote(subject, safe='')}/versions/{version}"
                    # Old messages may need a version that has since been soft-deleted.
                    visit(f"{where}?deleted=true", f"version {version} of {subject!r}")
            texts.append(found["schema"])

        visit(f"/schemas/ids/{number}", f"schema {number}")
        return texts

    def _get(self, path: str) -> Any:
        """The registry's answer, or None if it says that there is no such schema."""
        request, delay = urllib.request.Request(self._url + path), 0.25
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {self._login.decode()}")
        while True:
            try:
                with urllib.request.urlopen(request, timeout=3, context=self._tls) as response:
                    found = json.load(response)
                if not (isinstance(found, dict) and "schema" in found):
                    raise ValueError("its answer holds no schema")
                return found
            except (OSError, HTTPException, ValueError) as error:
                if _is_not_found(error):
                    return None
                hint = _HINTS.get(getattr(error, "code", 0), "")
                log.warning("waiting for the schema registry at %s: %s%s", self._url, error, hint)
            if self._stop.wait(delay):
                raise Stopped
            delay = min(2 * delay, 10)


def _is_not_found(error: Exception) -> bool:
    # A bare 404 may be a proxy's or a wrong URL's, and must not send a topic to dead letters.
    try:
        is_404 = isinstance(error, urllib.error.HTTPError) and error.code == 404
        return is_404 and json.load(error)["error_code"] in _NOT_FOUND  # type: ignore[arg-type]
    except (OSError, HTTPException, ValueError, LookupError, TypeError):
        return False


#: One client for a whole engine, so that a replay gets the answers that the first pass got.
client = cache(RegistryClient)
