"""The hooks that a plugin may implement. Hooks only register; the engine makes the calls."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pluggy

from sketchd.api.sketch import Sketch

hookspec = pluggy.HookspecMarker("sketchd")
hookimpl = pluggy.HookimplMarker("sketchd")


@hookspec
def register_sketches() -> Iterable[type[Sketch[Any]]]:  # type: ignore[empty-body]
    """Return sketch classes. The first for each plugin name is its default method."""


@hookspec
def register_formats() -> Mapping[str, Callable[[bytes], Any]]:  # type: ignore[empty-body]
    """Return message formats by name: each turns bytes into dicts and lists, or raises."""
