"""Streaming linear algebra over Kafka, with error bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchd._exports import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `sketchd --help` imports neither NumPy nor Numba.
    if name[0] != "_" or name == "__all__":
        exports = import_module("sketchd._exports")
        if name == "__all__" or name in exports.__all__:
            return getattr(exports, name)
    raise AttributeError(f"module 'sketchd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
