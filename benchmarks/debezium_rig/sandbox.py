"""A temporary folder and processes that end with their owner, even if it is killed."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sketchd.broker import watchdog


class MissingToolError(Exception):
    """This machine lacks a program that the rig runs."""


class Sandbox:
    """Within a `with` block, starts processes in `folder`. Leaving it kills and removes all."""

    def __enter__(self):
        self.folder, self._running = Path(tempfile.mkdtemp(prefix="sketchd-debezium-")), []
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", watchdog.__file__, self.folder],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        return self

    def __exit__(self, *_):
        for process in list(self._running):
            self.kill(process)
        self._watchdog.communicate(b"end\n")

    def start(self, command, log, **options):
        """Start a process that writes its output to the file `log`."""
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **options,
            )
        self._running.append(process)
        self._tell_watchdog()
        return process

    def kill(self, process):
        process.kill()
        if process in self._running:
            self._running.remove(process)
            self._tell_watchdog()
        return process.wait()

    def stop(self, process, signal):
        """Ask a process to end, and return its exit code."""
        process.send_signal(signal)
        try:
            return process.wait(120)
        finally:
            self.kill(process)

    def _tell_watchdog(self):
        self._watchdog.stdin.write(b"".join(b"%d " % p.pid for p in self._running) + b"\n")
        self._watchdog.stdin.flush()


def wait_until(condition, what, seconds=240):
    """The first true value of `condition()`. The limit only ends a run that has hung."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.05)
    return value
