"""Compiles kernels in a child process, which leaves them in Numba's cache for this one to load.

A thread would hold the GIL for most of that time, and Numba's one compiler lock for all of it.
"""

import logging
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any

log = logging.getLogger(__name__)


#: A kernel's module, its name, and the types of its arguments.
_Request = tuple[str, str, tuple[Any, ...]]

_queue: SimpleQueue[tuple[_Request, Event]] = SimpleQueue()
_running = Event()
#: The event of each request. There are a few dozen at most.
_requests: list[Event] = []


def start() -> None:
    """For a process that runs until it is stopped. One that soon ends would lose the work."""
    if not _running.is_set():
        _running.set()
        Thread(target=_serve, name="sketchd-compile", daemon=True).start()


def is_running() -> bool:
    return _running.is_set()


def is_busy() -> bool:
    return bool(_requests) and not _requests[-1].is_set()


def request(kernel: Any, signature: tuple[Any, ...]) -> Event:
    """The event is set once the kernel is in the cache, or the child has failed to put it there."""
    _requests.append(done := Event())
    _queue.put(((kernel.py_func.__module__, kernel.py_func.__name__, signature), done))
    return done


def _serve() -> None:
    has_said = False
    while True:
        request, done = _queue.get()
        if not has_said:
            log.info("compiling in the background; reading is slower until that is done")
            has_said = True
        with suppress(OSError, pickle.PicklingError), _child() as child:
            while True:
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                if not child.stdout.read(1):
                    break
                done.set()
                if _queue.empty():  # An idle child would hold on to its memory.
                    break
                request, done = _queue.get()
        done.set()


def _child() -> Any:
    """It ends when its input closes. Its errors are dropped: compiling here would repeat them."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )


def _compile_requests() -> None:
    """The child. It reads on a second thread, so that it ends at once if the parent does."""
    requests: SimpleQueue[_Request] = SimpleQueue()

    def read() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    replies = os.dup(1)
    os.dup2(2, 1)  # A plugin may print when it is imported.
    Thread(target=read, daemon=True).start()
    try:
        while True:
            module, name, signature = requests.get()
            getattr(import_module(module), name).compile(signature)
            os.write(replies, b".")
    finally:
        os._exit(1)


if __name__ == "__main__":
    _compile_requests()
