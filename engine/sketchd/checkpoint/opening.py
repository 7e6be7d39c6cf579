"""Opens a job's state for one engine: by a lock on a folder, or by a commit in a bucket."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from threading import Event
from typing import NamedTuple, TypeVar

from sketchd.checkpoint.side_files import SideFiles, versions
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.storage import LocalStorage, Storage
from sketchd.checkpoint.store import SnapshotStore, list_snapshots, read_newest
from sketchd.config import Config
from sketchd.errors import StateError, Stopped
from sketchd.run.status import Status

log = logging.getLogger(__name__)

T = TypeVar("T")

_REMIND_EVERY = 30


class UnreachableError(StateError):
    """The store did not answer for as long as it was waited for."""


class OpenState(NamedTuple):
    snapshots: SnapshotStore
    #: For the small files beside them, whose names begin with the kind and a hyphen.
    files: Storage


@contextmanager
def open_folder(config: Config, kind: str) -> Iterator[OpenState]:
    folder = LocalStorage(config.state_dir)
    with folder.locked():
        with suppress(OSError):
            moved_to = bytes(folder.read(f"moved-{kind}")).decode(errors="replace")
            log.warning("this state was moved to %s, which may hold a later one", moved_to)
        yield OpenState(SnapshotStore(folder, kind, config.state.keep), folder)


class Bucket:
    """The state at `state.url`. A store that does not answer is waited for, never taken as empty.

    Args:
        config: The job.
        kind: The prefix of the files' names: "kafka" or "file".
        status: Gets `snapshot_error` during a wait.
        stop: Ends every wait.
        patience: Seconds after which a wait ends in `UnreachableError`.
    """

    def __init__(
        self, config: Config, kind: str, status: Status, stop: Event, patience: float = math.inf
    ) -> None:
        from sketchd.checkpoint.object_storage import ObjectStorage

        assert config.state.url
        self._storage = ObjectStorage(config.state.url, config.state.options, stop)
        self._config, self._kind, self._status = config, kind, status
        self._stop, self._patience = stop, patience
        self._folder = LocalStorage(config.state_dir)

    def prepare(self) -> None:
        """Once, at start: see that the store enforces create-only puts, and take up the folder."""
        self._retry(self._storage.require_create_only)
        self._take_up_folder()

    def peek(self) -> Snapshot:
        """The newest snapshot, read once without disturbing the engine that writes them."""
        try:
            return self._newest()
        except FileNotFoundError:  # It was pruned just now.
            return Snapshot()
        except OSError as error:
            raise self._explain(error) from None

    @contextmanager
    def open(self, guard: Callable[[], None] = lambda: None) -> Iterator[OpenState]:
        """Take the state over from whoever has it. `guard` runs before each write."""
        store = SnapshotStore(self._storage, self._kind, self._config.state.keep, guard)
        self._retry(store.claim)
        # Only now, when the engine before can no longer count, are its other files read.
        files = self._retry(lambda: SideFiles(self._storage, self._kind, store.number, guard))
        store.flush = files.flush
        with closing(files):
            yield OpenState(store, files)

    def _take_up_folder(self) -> None:
        """A bucket that has no state begins with what the local folder holds."""
        folder, url, marker = self._folder, self._storage.locate(), f"moved-{self._kind}"
        with suppress(OSError):
            if folder.read(marker) == url.encode():  # Even if the bucket has since been emptied.
                return
        if not list_snapshots(folder.folder, self._kind):
            return
        was_read = False

        def read_folder() -> Snapshot:
            nonlocal was_read
            with folder.locked():
                for _, _, name in versions(folder.names(), self._kind):
                    self._storage.replace(name, [folder.read(name)])
                was_read = True
                return self._new_store(folder).load()

        if not self._retry(self._newest).sketches:
            self._retry(lambda: self._new_store(self._storage).claim(read_folder))
        if not was_read:
            log.warning("%s has state already, so that in %s is not used", url, folder.locate())
            return
        log.info("the state in %s is now kept in %s", folder.locate(), url)
        with suppress(OSError):
            folder.replace(marker, [url.encode()])

    def _newest(self) -> Snapshot:
        return read_newest(self._storage, self._kind, self._storage.names()).snapshot

    def _new_store(self, storage: Storage) -> SnapshotStore:
        return SnapshotStore(storage, self._kind, self._config.state.keep)

    def _retry(self, action: Callable[[], T]) -> T:
        started, reported_at = time.monotonic(), -math.inf
        while True:
            try:
                result = action()
            except OSError as error:
                problem, now = self._explain(error), time.monotonic()
                if self._stop.is_set():
                    raise Stopped from None
                if isinstance(error, PermissionError) or now - started > self._patience:
                    raise problem from None
                self._status.snapshot_error = str(problem)
                if now - reported_at > _REMIND_EVERY:
                    log.warning("%s; waiting for it", problem)
                    reported_at = now
                self._stop.wait(0.5)
            else:
                self._status.snapshot_error = None
                return result

    def _explain(self, error: OSError) -> StateError:
        kind = StateError if isinstance(error, PermissionError) else UnreachableError
        return kind(f"cannot use the state in {self._storage.locate()}: {error.strerror}")
