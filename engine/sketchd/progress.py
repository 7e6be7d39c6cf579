"""Progress of long reads, as occasional log lines."""

import logging
import time

log = logging.getLogger(__name__)


class Progress:
    """Says nothing about work that ends within `every` seconds."""

    def __init__(self, task: str, every: float = 2.0) -> None:
        self._task, self._every = task, every
        self._started = self._last = time.monotonic()

    def report(self, done: float, total: float) -> None:
        now = time.monotonic()
        if now - self._last >= self._every and 0 < done < total:
            left = (now - self._started) * (total - done) / done
            log.info("%s: %.0f%%, about %.0f s left", self._task, 100 * done / total, left)
            # Lines thin out, so that a read of hours does not fill the log.
            self._last, self._every = now, min(60.0, self._every * 1.2)
