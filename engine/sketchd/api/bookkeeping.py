"""Keeps a sketch's `Receipt` true through the methods that a plugin writes without knowing it."""

from collections.abc import Callable
from functools import wraps
from typing import Any

Method = Callable[..., Any]


def keep_receipt(cls: type) -> None:
    """Wrap those of the class's own methods that change or copy the state."""
    wrappers = {"merge": _merging, "copy": _copying}
    wrappers |= dict.fromkeys(("update", "scale", "restore"), _voiding)
    for name in wrappers.keys() & vars(cls).keys():
        setattr(cls, name, wrappers[name](vars(cls)[name]))


def _voiding(method: Method) -> Method:
    @wraps(method)
    def wrapped(self: Any, *args: Any, **options: Any) -> None:
        method(self, *args, **options)
        self._receipt = None

    return wrapped


def _merging(method: Method) -> Method:
    @wraps(method)
    def wrapped(self: Any, other: Any) -> None:
        both = self._receipt and other._receipt and self._receipt + other._receipt
        method(self, other)
        self._receipt = both

    return wrapped


def _copying(method: Method) -> Method:
    @wraps(method)
    def wrapped(self: Any) -> Any:
        twin = method(self)
        twin._receipt = self._receipt
        return twin

    return wrapped
