"""A folder of snapshots, which one engine at a time may use."""

import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from sketchd.checkpoint.snapshot import (
    DamagedSnapshotError,
    Snapshot,
    read_snapshot,
    write_snapshot,
)
from sketchd.errors import StateError

log = logging.getLogger(__name__)


def list_snapshots(folder: Path, kind: str) -> list[Path]:
    """Oldest first. Runs on Kafka and on files count offsets apart, so each has its own `kind`."""
    found = [p for p in folder.glob(f"{kind}-*.snapshot") if re.fullmatch(rf"{kind}-\d+", p.stem)]
    return sorted(found, key=_number)


def newest_snapshot(path: Path) -> Path:
    """The file itself, or a folder's newest: from Kafka if there is one, else from files."""
    if not path.is_dir():
        return path
    if found := list_snapshots(path, "kafka") or list_snapshots(path, "file"):
        return found[-1]
    raise StateError(f"{path} holds no snapshot")


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])


class SnapshotStore:
    """Holds the folder's file lock until it is closed.

    Args:
        folder: The state folder, which is made if need be.
        kind: The prefix of the files' names: "kafka" or "file".
        keep: How many snapshots `prune` leaves.
    """

    def __init__(self, folder: Path, kind: str, keep: int) -> None:
        self.folder, self._kind, self._keep = folder, kind, keep
        self._current: Path | None = None
        self._lock = FileLock(folder / "lock", timeout=0, thread_local=False)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise StateError(
                f"another sketchd is using the state folder {folder}. Stop it, or give this one "
                "its own `dir` under [state]."
            ) from None
        except OSError as error:
            raise StateError(
                f"cannot use the state folder {folder}: {error.strerror}. Set `dir` under [state]."
            ) from None
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()

    def close(self) -> None:
        self._lock.release()

    def load(self) -> Snapshot:
        """The newest sound snapshot, or an empty one if there has never been any."""
        paths, damaged = list_snapshots(self.folder, self._kind), []
        for path in reversed(paths):
            try:
                snapshot = read_snapshot(path)
            except DamagedSnapshotError as error:
                log.warning("%s; trying the one before", error)
                damaged.append(path)
                continue
            for bad in damaged:  # Kept to look at, but not counted among the good ones.
                bad.replace(bad.with_suffix(".damaged"))
            self._current = path
            return snapshot
        if paths:
            raise StateError(
                f"every snapshot in {self.folder} is damaged. Restore one from a backup, or "
                "move the folder away to rebuild from what the log still holds."
            )
        return Snapshot()

    def save(self, snapshot: Snapshot) -> None:
        """Return once it is on disk, as the newest. A crash leaves all of it or none."""
        earlier = list_snapshots(self.folder, self._kind)
        number = _number(earlier[-1]) + 1 if earlier else 1
        path = self.folder / f"{self._kind}-{number:06}.snapshot"
        with self._writing():
            write_snapshot(snapshot, path)
        self._current = path

    def prune(self) -> None:
        with self._writing():
            for old in list_snapshots(self.folder, self._kind)[: -self._keep]:
                old.unlink()

    def set_aside(self) -> Path:
        """Link the loaded snapshot under a name that `prune` ignores, before state is dropped."""
        assert self._current is not None
        kept = self._current.with_suffix(".kept")
        if not kept.exists():
            try:
                kept.hardlink_to(self._current)
            except OSError:
                shutil.copyfile(self._current, kept)
        return kept

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StateError(
                f"cannot write a snapshot in {self.folder}: {error.strerror}. The earlier ones "
                "stand, and what came since is still in the log."
            ) from None
