"""The parts of monitoring that a config asks for, put together."""

from pathlib import Path

from sketchd.config import Config
from sketchd.monitor.alerts import Alerts
from sketchd.monitor.board import Board
from sketchd.monitor.ledger import Ledger
from sketchd.monitor.server import Server
from sketchd.monitor.site import Site
from sketchd.output.estimate import Sink
from sketchd.run.status import Status


class Watching:
    """Serves HTTP from the moment it is built. `ledger` is the file that alerts are kept in."""

    def __init__(self, config: Config, status: Status, role: str, ledger: Path | None) -> None:
        # A worker makes no estimates, so it has nothing to judge.
        rules = {} if role == "worker" else config.alerts
        self.alerts = Alerts(rules, config.sketches, status, Ledger(ledger))
        self.sinks: list[Sink] = [self.alerts]
        self._server = None
        if config.monitor:
            board = Board(config)
            # First, so that it has an estimate even while the others wait for the broker.
            self.sinks.insert(0, board)
            self._server = Server(config.monitor, Site(config, role, status, board, self.alerts))
            status.monitor_url = self._server.url

    def close(self) -> None:
        self.alerts.close()
        if self._server:
            self._server.close()
