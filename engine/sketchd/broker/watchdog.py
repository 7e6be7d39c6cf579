"""A script that outlives a cluster's owner just long enough to end its brokers and its folder.

Each line of input lists the brokers' process ids. The input closes when the owner dies, however it
dies. Linux's parent-death signal would not do: it follows a thread, and removes no folder.
"""

import os
import shutil
import signal
import sys
import time
from collections import deque
from contextlib import suppress
from itertools import takewhile
from pathlib import Path


def watch(folder: Path) -> None:
    latest = deque(takewhile(lambda line: line.strip() != "end", sys.stdin), maxlen=1)
    for process in "".join(latest).split():
        with suppress(OSError):
            os.kill(int(process), getattr(signal, "SIGKILL", signal.SIGTERM))
    # A dying broker may still add a file.
    for _ in range(50):
        shutil.rmtree(folder, ignore_errors=True)
        time.sleep(0.1)
        if not folder.exists():
            return


if __name__ == "__main__":
    watch(Path(sys.argv[1]))
