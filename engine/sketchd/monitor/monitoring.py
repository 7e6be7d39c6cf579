"""The parts of monitoring that a config asks for, put together."""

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
        # A worker makes no estimates, so it has nothing to judge.
        rules, tables = ({}, {}) if role == "worker" else (config.alerts, config.receivers)
        store = AlertStore(storage, f"{kind}-alerts.json")
        self.receivers = Receivers(tables, store, config.path.stem)
        self.alerts = Alerts(rules, config.sketches, status, store, self.receivers)
        self.sinks: list[Sink] = [self.alerts]
        self._server, self._saver = None, None
        if config.monitor:
            file = (
                HistoryFile(storage, f"{kind}-history.json", config.sketches) if storage else None
            )
            cache = EstimateCache(config, file.load() if file else {})
            # First, so that it has an estimate even while the others wait for the broker.
            self.sinks.insert(0, cache)
            self._server = Server(config.monitor, Site(config, role, status, cache, self.alerts))
            status.monitor_url = self._server.url
            self._saver = file and HistorySaver(file, cache.saved, config.state.every)
        self.receivers.start()

    def close(self) -> None:
        self.alerts.close()
        if self._server:
            self._server.close()
        if self._saver:
            self._saver.close()
