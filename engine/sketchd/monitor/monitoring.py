"""The parts of monitoring that a config asks for, put together."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sketchd.checkpoint.storage import Storage
from sketchd.config import Config
from sketchd.monitor.alert_store import AlertStore
from sketchd.monitor.alerts import Alerts
from sketchd.monitor.delivery.receivers import Receivers
from sketchd.monitor.estimate_cache import EstimateCache
from sketchd.monitor.history import HistoryFile, HistorySaver
from sketchd.monitor.server import Server
from sketchd.monitor.site import Site
from sketchd.output.estimate import Sink
from sketchd.run.status import Status


class Monitoring:
    """Serves HTTP from the moment it is built.

    Args:
        config: The job.
        status: What the engine is doing.
        role: "engine", "worker" or "reducer".
        storage: Holds what must outlast a restart, if the job keeps state.
        kind: The prefix of its files there: "kafka" or "file".
    """

    def __init__(
        self, config: Config, status: Status, role: str, storage: Storage | None, kind: str
    ) -> None:
        self._config, self._status, self._role, self._kind = config, status, role, kind
        self._server: Server | None = None
        self._saver: HistorySaver | None = None
        self._open(storage)

    @contextmanager
    def using(self, storage: Storage, guard: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Go on from what a storage holds, and let go of it afterwards. The server stays up.

        `guard` runs right before each post to a receiver, and raises `Stopped` to prevent it.
        """
        self._let_go()
        self._open(storage, guard)
        try:
            yield
        finally:
            self._let_go()
            self._open(None)

    def close(self) -> None:
        self._let_go()
        if self._server:
            self._server.close()

    def _open(self, storage: Storage | None, guard: Callable[[], None] = lambda: None) -> None:
        config, status, role = self._config, self._status, self._role
        # A worker makes no estimates, so it has nothing to judge.
        rules, tables = ({}, {}) if role == "worker" else (config.alerts, config.receivers)
        store = AlertStore(storage, f"{self._kind}-alerts.json")
        self.receivers = Receivers(tables, store, config.path.stem)
        self.alerts = Alerts(rules, config.sketches, status, store, self.receivers)
        self.sinks: list[Sink] = [self.alerts]
        if config.monitor:
            name = f"{self._kind}-history.json"
            file = HistoryFile(storage, name, config.sketches) if storage else None
            cache = EstimateCache(config, file.load() if file else {})
            # First, so that it has an estimate even while the others wait for the broker.
            self.sinks.insert(0, cache)
            site = Site(config, role, status, cache, self.alerts)
            self._server = self._server or Server(config.monitor, site)
            self._server.site, status.monitor_url = site, self._server.url
            self._saver = HistorySaver(file, cache.saved, config.state.every) if file else None
        self.receivers.start(guard)

    def _let_go(self) -> None:
        self.alerts.close()
        if self._saver:
            self._saver.close()
            self._saver = None
