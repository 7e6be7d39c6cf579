"""Chooses between compiling a kernel and running its fallback, for a call that has no code yet.

Once a kernel's code is loaded, Numba calls it directly, and nothing here runs.
"""

import inspect
import os
from collections import Counter
from collections.abc import Callable
from threading import Event
from types import SimpleNamespace
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

from sketchd.compiling import background
from sketchd.compiling.interpreter import interpreted
from sketchd.errors import ConfigError

#: Steps that a fallback may take. That is about 0.1 s, and compiling takes 0.2 s at the least.
BUDGET = 10_000
_STEPS_PER_CALL = 10

Signature = tuple[Any, ...]
# Both are guarded by Numba's compiler lock.
_spent: Counter[Any] = Counter()
_requested: dict[tuple[Any, Signature], Event] = {}


def choose(kernel: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    """The function to call with these arguments."""
    # Waiting for the lock also keeps a fallback from competing with a compiler for the GIL.
    with global_compiler_lock:
        if _is_lazy() and _prefers_fallback(kernel, args):
            return kernel.twin or interpreted(kernel)
    return type(kernel)._compile_for_args(kernel, *args)  # type: ignore[no-any-return]


def _is_lazy() -> bool:
    mode = os.environ.get("SKETCHD_COMPILE") or "lazy"
    if mode not in ("lazy", "eager"):
        raise ConfigError(f'SKETCHD_COMPILE is {mode!r}; set it to "lazy" or "eager"')
    return mode == "lazy"


def _prefers_fallback(kernel: Any, args: tuple[Any, ...]) -> bool:
    signature = tuple(map(kernel.typeof_pyval, args))
    compiled = _requested.get((kernel, signature))
    if compiled.is_set() if compiled else _is_cached(kernel, signature):
        return False
    names = inspect.signature(kernel.py_func).parameters
    steps = int(kernel.steps(SimpleNamespace(**dict(zip(names, args, strict=True)))))
    if not background.is_running():
        _spent[kernel] += steps + _STEPS_PER_CALL
        return _spent[kernel] <= BUDGET
    if steps > BUDGET and not kernel.twin:
        return False
    if not compiled:
        _requested[kernel, signature] = background.request(kernel, signature)
    return True


def _is_cached(kernel: Any, signature: Signature) -> bool:
    """Numba has no public way to ask. If this one fails, it compiles as it would without us."""
    try:
        key = kernel._cache._index_key(signature, kernel.targetctx.codegen())
        return key in kernel._cache._cache_file._load_index()
    except (AttributeError, OSError):
        return True
