"""The numbered snapshots of a job, on disk or in a bucket.

An engine that holds snapshot n commits by creating snapshot n + 1, which only one engine can do.
"""

import errno
import logging
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sketchd.checkpoint import snapshot_files as files
from sketchd.checkpoint.side_files import versions
from sketchd.checkpoint.snapshot import DamagedSnapshotError, Snapshot
from sketchd.checkpoint.storage import LocalStorage, Storage
from sketchd.errors import SketchdError, StateError

log = logging.getLogger(__name__)

#: Ends the `writer` of a snapshot that only repeats the one before.
_CLAIM = "-claim"


class SupersededError(SketchdError):
    """Another engine has committed a later snapshot, so this one must stop."""


def numbered(names: Iterable[str], kind: str, suffix: str = "snapshot") -> list[tuple[int, str]]:
    """Oldest first. Runs on Kafka and on files count offsets apart, so each has its own `kind`."""
    matches = (re.fullmatch(rf"{kind}-(\d+)\.(?:{suffix})", name) for name in names)
    return sorted((int(match[1]), match[0]) for match in matches if match)


def newest_name(names: list[str]) -> str | None:
    """From Kafka if there is one, else from files."""
    found = numbered(names, "kafka") or numbered(names, "file")
    return found[-1][1] if found else None


def list_snapshots(folder: Path, kind: str) -> list[Path]:
    names = LocalStorage(folder).names() if folder.is_dir() else []
    return [folder / name for _, name in numbered(names, kind)]


def newest_snapshot(path: Path) -> Path:
    """The file itself, or a folder's newest."""
    if not path.is_dir():
        return path
    if name := newest_name(LocalStorage(path).names()):
        return path / name
    raise StateError(f"{path} holds no snapshot")


class SnapshotStore:
    """One engine's hold on the snapshots, from `load` until it stops or is superseded.

    Args:
        storage: Where they are.
        kind: The prefix of the files' names: "kafka" or "file".
        keep: How many snapshots `prune` leaves.
        guard: Runs right before each commit, and raises to prevent it.
    """

    def __init__(
        self, storage: Storage, kind: str, keep: int, guard: Callable[[], None] = lambda: None
    ) -> None:
        self._storage, self._kind, self._keep, self._guard = storage, kind, keep, guard
        #: Saves what must be no older than a snapshot, such as alerts on the windows it forgets.
        self.flush: Callable[[], None] = lambda: None
        #: The highest number at `load`, and from then on that of this engine's last commit.
        self.number = 0
        self._current = ""
        self._listing: list[str] = []
        self._writer, self._attempts = uuid.uuid4().hex, 0
        self._claimed: Snapshot | None = None

    def load(self) -> Snapshot:
        """What `claim` found, or the newest sound snapshot; an empty one if there never was any."""
        if claimed := self._claimed:
            self._claimed = None
            return claimed
        with self._explaining("read the snapshots"):
            return self._load().snapshot

    def claim(self, first: Callable[[], Snapshot] = Snapshot) -> None:
        """Commit the newest snapshot again, so that whoever wrote it can commit no more.

        `first` gives the state to begin with if there is none. After an `OSError`, try again.
        """
        found = self._load()
        snapshot = found.snapshot if found.snapshot.sketches else first()
        try:
            self._commit(snapshot, found.data_name, _CLAIM)
        except SupersededError:
            raise OSError(errno.EBUSY, "another sketchd has just committed there") from None
        if found.snapshot.writer.endswith(_CLAIM) and not found.data_name:
            self._storage.delete(found.name)  # Or starts that fail would pile up copies.
        self._claimed = snapshot

    def last_saved(self) -> Snapshot:
        """This engine's last snapshot, or the newest sound one before it. It changes nothing."""
        with self._explaining("read the snapshots"):
            self._confirm()
            return read_newest(self._storage, self._kind, self._listing).snapshot

    def save(self, snapshot: Snapshot) -> None:
        """Return once it is stored, as the newest. A crash leaves all of it or none."""
        with self._explaining():
            self.flush()
            self._commit(snapshot)

    def confirm(self) -> None:
        """In place of `save`, when nothing has changed: see that the last one is the newest."""
        with self._explaining():
            self.flush()
            self._confirm()

    def prune(self) -> None:
        """After `save`. It goes by the listing made then, so it cannot reach a successor's."""
        snapshots = numbered(self._listing, self._kind)
        oldest, oldest_name = snapshots[-self._keep :][0]
        uploads = numbered(self._listing, self._kind, files.DATA_SUFFIX)
        with self._explaining("delete old snapshots"):
            for _, name in snapshots[: -self._keep]:
                self._storage.delete(name)
            # These include uploads that were never committed. A claim shares an earlier upload.
            if unused := {name for number, name in uploads if number < oldest}:
                for name in unused - {files.data_name(self._storage.read(oldest_name))}:
                    self._storage.delete(name)

    def set_aside(self) -> str:
        """Copy the loaded snapshot to a name that `prune` ignores, before state is dropped."""
        name = self._current
        kept = name.removesuffix("snapshot") + "kept"
        with self._explaining():
            if kept not in self._storage.names():
                self._storage.copy(files.data_name(self._storage.read(name)) or name, kept)
        return self._storage.locate(kept)

    def _load(self) -> files.Stored:
        names = self._storage.names()
        found = read_newest(self._storage, self._kind, names)
        for _, bad in reversed(numbered(names, self._kind)):
            if bad == found.name:
                break
            # Kept to look at, but not counted among the good ones.
            self._storage.copy(bad, bad.removesuffix("snapshot") + "damaged")
            self._storage.delete(bad)
        self.number, self._current = self._highest(names), found.name
        return found

    def _commit(self, snapshot: Snapshot, data: str | None = None, mark: str = "") -> None:
        self._confirm()  # Saves an upload that could never count.
        while not self._create_next(snapshot, data, mark):
            pass
        # The put also succeeds if another engine has used that number, and since pruned it.
        self._listing = self._storage.names()
        if self._highest(self._listing) > self.number:
            if self._name(self.number + 1) not in self._listing:  # Nothing was built on it.
                self._storage.delete(self._name(self.number))
            raise self._superseded()

    def _create_next(self, snapshot: Snapshot, data: str | None, mark: str) -> bool:
        """False if the number went to an earlier put of this engine's, which came through late."""
        name, self._attempts = self._name(self.number + 1), self._attempts + 1
        signed = replace(snapshot, writer=f"{self._writer}-{self._attempts}{mark}")
        pieces = files.prepare(self._storage, name, signed, data)
        self._guard()
        try:
            self._storage.create(name, pieces)
            writer = signed.writer
        except FileExistsError:
            writer = self._own_writer(name)
        self.number, self._current = self.number + 1, name
        return writer == signed.writer

    def _confirm(self) -> None:
        """Raise if there is a later snapshot, unless it is our own, whose answer was lost."""
        self._listing = self._storage.names()
        if (highest := self._highest(self._listing)) > self.number:
            self._own_writer(self._name(highest))
            self.number, self._current = highest, self._name(highest)

    def _own_writer(self, name: str) -> str:
        """Which of this engine's puts wrote a snapshot. Raises if it was none of them."""
        try:
            writer = files.writer_of(self._storage.read(name))
        except FileNotFoundError:
            if self._highest(self._storage.names()) <= self.number:
                raise  # S3 also refuses a put while another is under way, which may then fail.
            raise self._superseded() from None
        if not writer.startswith(self._writer):
            raise self._superseded()
        return writer

    def _highest(self, names: list[str]) -> int:
        """The highest number known to have been used, even if its snapshot is no longer there.

        A damaged snapshot's writer may still go on from it. And if snapshots were deleted by hand,
        side files of a higher term would outrank those of the next engine.
        """
        numbers = [number for number, _ in numbered(names, self._kind, "snapshot|damaged")]
        terms = [term for (term, _), _, _ in versions(names, self._kind)]
        return max(numbers + terms, default=0)

    def _name(self, number: int) -> str:
        return f"{self._kind}-{number:06}.snapshot"

    def _superseded(self) -> SupersededError:
        return SupersededError(
            f"another sketchd has taken over the state in {self._storage.locate()}. Give each job "
            "a place of its own under [state]; for failover, set `standby = true` in both."
        )

    @contextmanager
    def _explaining(self, action: str = "write a snapshot") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StateError(
                f"cannot {action} in {self._storage.locate()}: {error.strerror}. The earlier ones "
                "stand, and what came since is still in the log."
            ) from None


def read_newest(storage: Storage, kind: str, names: list[str]) -> files.Stored:
    """The newest sound snapshot among these files, or an empty one if they hold none."""
    found = numbered(names, kind)
    for _, name in reversed(found):
        try:
            return files.read(storage, name)
        except DamagedSnapshotError as error:
            log.warning("%s; trying the one before", error)
    if found:
        raise StateError(
            f"every snapshot in {storage.locate()} is damaged. Restore one from a backup, or "
            "move the folder away to rebuild from what the log still holds."
        )
    return files.Stored(Snapshot())
