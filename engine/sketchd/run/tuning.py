"""Settings of the whole process, which only a command that owns the process may change."""

import ctypes
import platform

from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.

    # Fetching, decoding and the sketches have their own threads; BLAS's would spin beside them.
    threadpool_limits(1, "blas")
    if platform.libc_ver()[0] == "glibc":
        # Buffers of megabytes come and go with every fetch. Left alone, glibc hands each back
        # to the kernel, and the page faults cost more than the decoding.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
        mallopt(_M_ARENA_MAX, 1)
