"""Settings of the whole process, which only a command that owns the process may change."""

import ctypes
import logging
import platform
from functools import cache

import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
from numba.core import event
from threadpoolctl import threadpool_limits

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


class _CompileNotice(event.Listener):  # type: ignore[misc]
    is_said = False

    def on_start(self, _: object) -> None:
        if not self.is_said:
            self.is_said = True
            log.info("compiling the hot loops for this machine; later starts reuse them")

    def on_end(self, _: object) -> None:
        pass


def tune_process() -> None:
    event.register("numba:compile", _CompileNotice())
    # Fetching, decoding and the sketches have their own threads; BLAS's would spin beside them.
    threadpool_limits(1, "blas")
    if _has_glibc():
        # Buffers of megabytes come and go with every fetch. Left alone, glibc hands each back
        # to the kernel, and the page faults cost more than the decoding.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
        mallopt(_M_ARENA_MAX, 1)


def trim_heap() -> None:
    """Give back the free memory that glibc keeps, which a large array could not use."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
