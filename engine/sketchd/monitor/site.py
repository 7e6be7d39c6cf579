"""What each HTTP path answers."""

from collections.abc import Mapping
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from sketchd.config import Config
from sketchd.errors import suggest
from sketchd.monitor.alerts import Alerts
from sketchd.monitor.estimate_cache import EstimateCache
from sketchd.monitor.metrics import Metrics
from sketchd.monitor.overview import Overview
from sketchd.output.estimate import encode
from sketchd.run.status import Status

_JSON = "application/json"
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/card.js": ("card.js", "text/javascript"),
    "/verdict.js": ("verdict.js", "text/javascript"),
    "/elements.js": ("elements.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
}


class Reply(NamedTuple):
    body: bytes
    type: str = "text/plain"
    code: HTTPStatus = HTTPStatus.OK


def refusal(code: HTTPStatus, *lines: str) -> Reply:
    return Reply("".join(f"{line}\n" for line in lines).encode(errors="replace"), code=code)


class Site:
    def __init__(
        self, config: Config, role: str, status: Status, cache: EstimateCache, alerts: Alerts
    ):
        self._status, self._cache = status, cache
        self.overview = Overview(config, role, status, cache, alerts)
        self._registry = CollectorRegistry()
        self._registry.register(Metrics(status, cache, alerts))
        ProcessCollector(registry=self._registry)

    def get(self, path: str, query: Mapping[str, str]) -> Reply:
        match path:
            case "/metrics":
                return Reply(generate_latest(self._registry), "text/plain; version=0.0.4")
            case "/healthz":  # Only what a restart can cure: an absent broker is not that.
                sketches = self._status.sketches.items()
                return _check([f"{name}: {s.failure}" for name, s in sketches if s.failure])
            case "/readyz":
                phase = self._status.phase
                if phase == "standing by" and "active" not in query:  # It is ready to take over.
                    return _check(self._status.problems(), phase)
                return _check([phase] * (phase != "running") + self._status.problems())
            case "/estimates" if self._status.phase == "standing by":
                return _check(["standing by; ask the active engine"])
            case "/estimates":
                return self._estimates(query)
            case "/page.json":
                return Reply(encode(self.overview.data(query)), _JSON)
            case _ if path in _FILES:
                name, kind = _FILES[path]
                return Reply((files("sketchd.monitor") / "page" / name).read_bytes(), kind)
        return refusal(HTTPStatus.NOT_FOUND, "Try /, /estimates, /metrics, /healthz or /readyz.")

    def _estimates(self, query: Mapping[str, str]) -> Reply:
        known, name = self._status.sketches, query.get("sketch")
        if name is not None and name not in known:
            return refusal(HTTPStatus.NOT_FOUND, f"No sketch {name!r}. {suggest(name, known)}")
        found = [
            track.estimate
            for sketch in (known if name is None else [name])
            for place, track in self._cache.tracks(sketch).items()
            if query.get("group", place.group) == place.group
        ]
        return Reply(encode(found), _JSON)


def _check(problems: list[str], fine: str = "ok") -> Reply:
    return (
        refusal(HTTPStatus.SERVICE_UNAVAILABLE, *problems)
        if problems
        else Reply(f"{fine}\n".encode())
    )
