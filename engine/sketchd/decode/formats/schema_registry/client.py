"""Looks up schemas and their references, and remembers the answers."""

import json
import re
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from threading import Event
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from sketchd.config import SchemaRegistry
from sketchd.decode.formats.schema_registry.connection import Connection
from sketchd.decode.formats.schema_registry.ids import SchemaId
from sketchd.errors import Stopped

MAX_SCHEMAS = 1024
MAX_MISSES = 16_384
# A stray message may name an id just before it is given out, so a miss must not last for ever.
MISS_SECONDS = 60
# Bytes of another format can name a new id in every message. Only misses are paced.
MISS_BURST, MISSES_A_SECOND = 1000, 100

_APICURIO = re.compile(r"(.*)/apis/(ccompat|registry)/(v\d+)")
_CONTEXT = re.compile(r":\.[^:]*:")


@dataclass(frozen=True)
class Schema:
    #: "AVRO", "PROTOBUF" or "JSON"; None where the registry does not say.
    type: str | None
    #: Names and texts, each after those that it refers to. The schema itself is last, unnamed.
    texts: tuple[tuple[str, str], ...]


class _Entry(NamedTuple):
    type: str | None
    text: str
    #: The name of each reference, and its URL.
    references: list[tuple[str, str]]


class RegistryClient:
    """Asks each question once. A ValueError means that the registry has no such schema."""

    def __init__(self, settings: SchemaRegistry, stop: Event) -> None:
        self._settings, self._stop = settings, stop
        self._url, self._apicurio_url = settings.url.rstrip("/"), None
        if found := _APICURIO.fullmatch(self._url):
            root, api, _ = found.groups()
            self._apicurio_url = self._url if api == "registry" else f"{root}/apis/registry/v2"
            self._url = self._url if api == "ccompat" else f"{root}/apis/ccompat/v7"
        self._context = f":.{settings.context.removeprefix('.')}:" if settings.context else ""
        self._connection = Connection(settings, self._url, stop)
        # An exception is not cached, so misses never evict a schema.
        self.schema = lru_cache(MAX_SCHEMAS)(self._schema)
        self._misses: OrderedDict[tuple[SchemaId, str], tuple[float, str]] = OrderedDict()
        self._paced_until = 0.0

    def _schema(self, schema_id: SchemaId, subject: str) -> Schema:
        if isinstance(schema_id.value, int) and not 0 < schema_id.value < 2**31:
            raise ValueError(
                f"its schema id {schema_id.value} is out of range, so a registry's serializer "
                "did not write it"
            )
        key = (schema_id, subject)
        expires, reason = self._misses.get(key, (0.0, ""))
        if time.monotonic() < expires:
            raise ValueError(reason)
        try:
            return self._fetch(schema_id, subject)
        except ValueError as error:
            self._misses[key] = time.monotonic() + MISS_SECONDS, str(error)
            if len(self._misses) > MAX_MISSES:
                self._misses.popitem(last=False)
            self._pace()
            raise

    def _pace(self) -> None:
        now = time.monotonic()
        earliest = now - MISS_BURST / MISSES_A_SECOND
        self._paced_until = max(self._paced_until, earliest) + 1 / MISSES_A_SECOND
        if self._paced_until > now and self._stop.wait(self._paced_until - now):
            raise Stopped

    def _fetch(self, schema_id: SchemaId, subject: str) -> Schema:
        kind, value = schema_id
        if kind in ("id", "long"):
            kind = self._settings.apicurio_id or ("globalId" if kind == "long" else "id")
        get = self._confluent
        if kind == "guid":
            entry = get(f"{self._url}/schemas/guids/{value}")
        elif kind != "id" and self._apicurio_url:
            # Use Apicurio's own API. Its Confluent API would mistake a global id for a content id.
            get = self._apicurio
            entry = get(f"{self._apicurio_url}/ids/{kind}s/{value}")
        else:
            url = f"{self._url}/schemas/ids/{value}"
            # The subject selects a context. Some registries also insist that the schema is under
            # it, which it is not with another naming strategy, or on a mirrored topic.
            entry = get(url + _query(self._context + subject)) or get(url + _query(self._context))
        if not entry:
            raise ValueError(f"the schema registry has no schema {value}")
        return Schema(entry.type, (*_referenced(entry, get, set()), ("", entry.text)))

    def _confluent(self, url: str) -> _Entry | None:
        return self._connection.get(url, self._confluent_entry)

    def _confluent_entry(self, body: bytes) -> _Entry:
        found = json.loads(body)
        if not (isinstance(found, dict) and isinstance(found.get("schema"), str)):
            raise ValueError("its answer holds no schema")
        # A reference is in the context of the schema that makes it, unless it names another.
        own = _CONTEXT.match(found.get("subject") or "")
        references = []
        for reference in found.get("references") or ():
            subject, version = reference["subject"], reference["version"]
            context = "" if _CONTEXT.match(subject) else own[0] if own else self._context
            url = f"{self._url}/subjects/{quote(context + subject, safe='')}/versions/{version}"
            # Old messages may need a version that has since been soft-deleted.
            references.append((reference["name"], f"{url}?deleted=true"))
        return _Entry(found.get("schemaType", "AVRO"), found["schema"], references)

    def _apicurio(self, url: str) -> _Entry | None:
        is_version_3 = "/apis/registry/v3/" in url and "/ids/" not in url
        text = self._connection.get(f"{url}/content" if is_version_3 else url, _schema_text)
        if text is None:
            return None
        references = self._connection.get(f"{url}/references", self._apicurio_references)
        return _Entry(None, text, references or [])

    def _apicurio_references(self, body: bytes) -> list[tuple[str, str]]:
        def url(reference: dict[str, Any]) -> str:
            parts = reference.get("groupId") or "default", reference["artifactId"]
            group, artifact, version = (quote(p, safe="") for p in (*parts, reference["version"]))
            return f"{self._apicurio_url}/groups/{group}/artifacts/{artifact}/versions/{version}"

        return [(reference["name"], url(reference)) for reference in json.loads(body)]


def _referenced(
    entry: _Entry, get: Callable[[str], _Entry | None], seen: set[tuple[str, str]]
) -> list[tuple[str, str]]:
    """The names and texts of all that an entry refers to, each after its own references."""
    texts = []
    for name, url in entry.references:
        if (name, url) not in seen:
            seen.add((name, url))
            if not (inner := get(url)):
                *_, subject, _, version = url.partition("?")[0].split("/")
                raise ValueError(
                    f"the schema registry has no version {version} of {unquote(subject)!r}"
                )
            texts += [*_referenced(inner, get, seen), (name, inner.text)]
    return texts


def _query(subject: str) -> str:
    return f"?subject={quote(subject, safe='')}" if subject else ""


def _schema_text(body: bytes) -> str:
    if body.lstrip()[:1] in (b"", b"<"):  # Such as a proxy's login page.
        raise ValueError("its answer holds no schema")
    return body.decode(errors="replace")


#: One client for a whole engine, so that a replay gets the answers that the first pass got.
client = cache(RegistryClient)
