"""A limit on nesting, for decoders that recurse."""

from collections.abc import Callable
from typing import Any

MAX_NESTING = 128


def within_depth(decode: Callable[[], Any]) -> Any:
    """What `decode` gives, unless it nests too deeply.

    A RecursionError depends on the caller's stack, so a fixed limit decides: a replay on another
    thread must reach the same verdict.
    """
    try:
        value = decode()
    except RecursionError:
        pass
    else:
        level: list[Any] = [[value]]
        for _ in range(MAX_NESTING + 1):
            inner = (item.values() if isinstance(item, dict) else item for item in level)
            level = [item for items in inner for item in items if isinstance(item, dict | list)]
            if not level:
                return value
    raise ValueError(f"it nests deeper than {MAX_NESTING} levels")
