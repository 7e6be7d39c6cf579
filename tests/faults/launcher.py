"""`python -m tests.faults.launcher POINT ARGUMENTS...`: sketchd, until it is killed at a point."""

import os
import signal
import stat
import sys
import threading

from sketchd.api.registry import installed
from sketchd.checkpoint.store import SnapshotStore
from sketchd.cli import main
from sketchd.kafka.sink import KafkaSink
from tests.faults.probe import METHODS, Probe, TwoPassProbe

#: Each is the call before which to die, and a test of its first argument.
POINTS = {
    "update": (Probe, "half_updated", None),
    "snapshot-write": (os, "fsync", lambda file: stat.S_ISREG(os.fstat(file).st_mode)),
    "snapshot-rename": (os, "fsync", lambda file: stat.S_ISDIR(os.fstat(file).st_mode)),
    "publish": (KafkaSink, "_await", None),
    "replay": (TwoPassProbe, "replaying", None),
}


def intercept(owner, name, before):
    original = getattr(owner, name)
    setattr(owner, name, lambda first, *rest: (before(first), original(first, *rest))[1])


def die_at(owner, name, applies):
    """Only after an update, so that the kill has unsaved work to destroy."""
    has_updated, saving, save = threading.Event(), threading.RLock(), SnapshotStore.save

    def guarded_save(*arguments):
        with saving:
            save(*arguments)

    def die(argument):
        if has_updated.is_set() and (applies is None or applies(argument)):
            with saving:  # Or another thread's snapshot might be torn by chance.
                os.kill(os.getpid(), signal.SIGKILL)

    SnapshotStore.save = guarded_save
    intercept(Probe, "update", lambda _: has_updated.set())
    intercept(owner, name, die)


if __name__ == "__main__":
    installed().plugins["probe"] = METHODS
    die_at(*POINTS[sys.argv.pop(1)])
    main()
