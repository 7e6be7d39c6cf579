"""Avro, with schemas from a file or from a Confluent-compatible registry."""

import base64
import io
import json
import logging
import ssl
import urllib.error
import urllib.parse
import urllib.request
from functools import cache
from http.client import HTTPException
from pathlib import Path
from threading import Event
from typing import Any

import fastavro

from sketchd.config import SchemaRegistry
from sketchd.decode.fast_json import PREFIX_SIZE
from sketchd.errors import ConfigError, Stopped

log = logging.getLogger(__name__)

_SCHEMA_NOT_FOUND = 40403


class AvroFormat:
    """With a registry, each message names its writer's schema, and a file gives the reader's."""

    def __init__(self, file: Path | None, registry: SchemaRegistry | None, stop: Event) -> None:
        self._schema = file and load_schema(file)
        self._registry = registry and _client(registry, stop)

    def __call__(self, data: bytes) -> Any:
        is_framed = data[:1] == b"\0" and len(data) >= PREFIX_SIZE
        if self._registry and is_framed:
            writer = self._registry.schema(int.from_bytes(data[1:PREFIX_SIZE]))
            return _read(data[PREFIX_SIZE:], writer, self._schema)
        if self._registry:
            raise ValueError("it does not start with the registry's 5-byte prefix")
        return _read(data, self._schema, None)


def load_schema(file: Path) -> Any:
    try:
        return fastavro.parse_schema(json.loads(file.read_bytes()))
    except Exception as error:
        raise ConfigError(f"schema_file: cannot read {file} as an Avro schema: {error}") from None


def _read(data: bytes, writer: Any, reader: Any) -> Any:
    source = io.BytesIO(data)
    record = fastavro.schemaless_reader(source, writer, reader)
    if source.tell() != len(data):
        raise ValueError("bytes are left over, so it was written with another schema or a prefix")
    return record


class RegistryClient:
    """Fetches each schema once, and waits out an outage, so that it costs no message."""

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
        self._schemas: dict[int, Any] = {}

    def schema(self, number: int) -> Any:
        if number not in self._schemas:
            found = self._get(f"/schemas/ids/{number}")
            self._schemas[number] = found and self._parse(found, {})
        if self._schemas[number] is None:
            raise ValueError(f"the schema registry has no schema {number}")
        return self._schemas[number]

    def _parse(self, found: Any, named: dict[str, Any]) -> Any:
        if found.get("schemaType", "AVRO") != "AVRO":
            raise ValueError(f"its schema is {found['schemaType']}, not Avro")
        for reference in found.get("references", ()):
            if reference["name"] not in named:
                subject = urllib.parse.quote(reference["subject"], safe="")
                self._parse(
                    self._get(f"/subjects/{subject}/versions/{reference['version']}"), named
                )
        return fastavro.parse_schema(json.loads(found["schema"]), named)

    def _get(self, path: str) -> Any:
        """The registry's answer, or None if it says that there is no such schema."""
        request, delay = urllib.request.Request(self._url + path), 0.25
        if self._login:
            request.add_unredirected_header("Authorization", f"Basic {self._login.decode()}")
        while True:
            try:
                with urllib.request.urlopen(request, timeout=3, context=self._tls) as response:
                    return json.load(response)
            except (OSError, HTTPException, ValueError) as error:
                if _is_not_found(error):
                    return None
                log.warning("waiting for the schema registry at %s: %s", self._url, error)
            if self._stop.wait(delay):
                raise Stopped
            delay = min(2 * delay, 10)


def _is_not_found(error: Exception) -> bool:
    # A bare 404 may be a proxy's or a wrong URL's, and must not send a topic to dead letters.
    try:
        is_404 = isinstance(error, urllib.error.HTTPError) and error.code == 404
        return is_404 and json.load(error)["error_code"] == _SCHEMA_NOT_FOUND  # type: ignore[arg-type]
    except (OSError, ValueError, LookupError, TypeError):
        return False


_client = cache(RegistryClient)
