"""The small files beside a bucket's snapshots, such as alerts: in memory, and written behind.

Each is stored as NAME.TERM.RETRY, and the highest counts. The term is the number of the snapshot
with which an engine took over, so one that has been superseded cannot overwrite its successor's
files. The retry rises after each failure, so neither can a put that comes through late.
"""

import errno
import logging
import math
import re
import time
from collections.abc import Callable, Iterable
from threading import Condition, Lock, Thread

from sketchd.checkpoint.storage import Pieces, Storage
from sketchd.errors import Stopped

log = logging.getLogger(__name__)

#: A file's writer waits for the store at most so many seconds at once, and this share of the time.
_LONGEST_WAIT, _SHARE = 1.0, 0.05
_RETRY_SECONDS = 1.0


def versions(keys: Iterable[str], kind: str) -> list[tuple[tuple[int, int], str, str]]:
    """The side files among a folder's: version, name and key, oldest first."""
    matches = (re.fullmatch(rf"({kind}-\D.*?)(?:\.(\d+)\.(\d+))?", key) for key in keys)
    return sorted(((int(m[2] or 0), int(m[3] or 0)), m[1], m[0]) for m in matches if m)


class SideFiles:
    """A `Storage` that never fails, and holds up no caller for long. `flush` reports failures.

    Args:
        storage: The bucket. Its files are read now, so an `OSError` is never taken for absence.
        kind: The prefix of the files' names.
        term: The number of the snapshot that this engine committed first.
        guard: Runs before each write, and raises `Stopped` to prevent it.
    """

    create_limit = math.inf

    def __init__(self, storage: Storage, kind: str, term: int, guard: Callable[[], None]) -> None:
        self._storage, self._kind, self._guard = storage, kind, guard
        self._version = term, 0
        newest = {name: key for _, name, key in versions(storage.names(), kind)}
        self._files = {name: bytes(storage.read(key)) for name, key in newest.items()}
        #: Guards `_files` and `_unsaved`. All start unsaved, to be written again in this term.
        self._changed, self._unsaved = Condition(), set(self._files)
        #: Guards the store's copies, `_version` and `_has_leftovers`.
        self._flushing, self._has_leftovers = Lock(), bool(newest)
        #: For each file, the seconds that its writer may yet wait, and when that was worked out.
        self._allowances: dict[str, tuple[float, float]] = {}
        self._is_open = True
        Thread(target=self._write_behind, name="sketchd-side-files", daemon=True).start()

    def close(self) -> None:
        with self._changed:
            self._is_open = False
            self._changed.notify_all()
        try:
            self.flush()
        except OSError as error:
            log.error("alerts were not saved in %s: %s", self.locate(), error.strerror)
        except Stopped:
            pass

    def flush(self) -> None:
        """Return once the store has all that was written before, or raise."""
        with self._flushing:
            with self._changed:
                unsaved = {name: self._files.get(name) for name in self._unsaved}
            try:
                for name, content in unsaved.items():
                    self._save(name, content)
                if self._has_leftovers:
                    self._delete_leftovers()
            except OSError:
                self._version, self._has_leftovers = (self._version[0], self._version[1] + 1), True
                raise

    def locate(self, name: str = "") -> str:
        return self._storage.locate(name)

    def names(self) -> list[str]:
        return list(self._files)

    def read(self, name: str) -> memoryview:
        if (content := self._files.get(name)) is None:
            raise FileNotFoundError(errno.ENOENT, "there is no such file")
        return memoryview(content)

    def create(self, name: str, pieces: Pieces) -> None:
        if name in self._files:
            raise FileExistsError(errno.EEXIST, "the file exists")
        self.replace(name, pieces)

    def replace(self, name: str, pieces: Pieces) -> None:
        with self._changed:
            self._files[name] = b"".join(pieces)
            self._await_saving(name)

    def copy(self, name: str, to: str) -> None:
        self.replace(to, [self.read(name)])

    def delete(self, name: str) -> None:
        with self._changed:
            if self._files.pop(name, None) is not None:
                self._await_saving(name)

    def _await_saving(self, name: str) -> None:
        """A sound store has an alert's state before the alert goes out. A slow one has it later."""
        self._unsaved.add(name)
        self._changed.notify_all()
        now = time.monotonic()
        left, then = self._allowances.get(name, (_LONGEST_WAIT, now))
        allowed = min(_LONGEST_WAIT, left + _SHARE * (now - then))
        self._changed.wait_for(lambda: name not in self._unsaved, allowed)
        self._allowances[name] = allowed - (time.monotonic() - now), now

    def _write_behind(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unsaved or not self._is_open)
            if not self._is_open:
                return
            try:
                self.flush()
            except OSError:  # The next checkpoint meets the same failure, and reports it.
                time.sleep(_RETRY_SECONDS)
            except Stopped:
                return

    def _save(self, name: str, content: bytes | None) -> None:
        self._guard()
        if content is None:
            self._delete_leftovers(name)
        else:
            self._storage.replace("{}.{}.{}".format(name, *self._version), [content])
        with self._changed:
            if self._files.get(name) is content:
                self._unsaved.discard(name)
                self._changed.notify_all()

    def _delete_leftovers(self, deleted: str | None = None) -> None:
        """Every copy of a `deleted` file; or else, each copy that a later one of ours replaces."""
        self._guard()
        ours = [v for v in versions(self._storage.names(), self._kind) if v[0] <= self._version]
        newest = {name: key for _, name, key in ours}
        for _, name, key in ours:
            if name == deleted or key != newest[name]:
                self._storage.delete(key)
        self._has_leftovers = self._has_leftovers and deleted is not None
