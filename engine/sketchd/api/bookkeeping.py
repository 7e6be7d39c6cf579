"""Keeps a sketch's `InputFingerprint` true through a plugin's own methods."""

from collections.abc import Callable
from functools import wraps
from typing import Any

Method = Callable[..., Any]


def keep_receipt(cls: type, base: type) -> None:
    """Wrap the methods that change or copy the state. Those from under `base` already are."""
    wrappers = {"merge": _merging, "copy": _copying}
    wrappers |= dict.fromkeys(("update", "scale", "restore"), _voiding)
    for name, wrapper in wrappers.items():
        owner = next(parent for parent in cls.__mro__ if name in vars(parent))
        if owner is cls or not issubclass(owner, base):
            setattr(cls, name, wrapper(vars(owner)[name]))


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
