"""Keeps a multi-pass sketch's `InputFingerprint` in step with its state.

`Sketch.add` extends the fingerprint, and `sketchd.finish` checks the data against it. A caller
can also reach the state through five methods that the plugin writes, and that know nothing of it:

- `update`, `scale` and `restore` drop the fingerprint, since the data is then unknown;
- `merge` adds the two fingerprints;
- `copy` gives it to the copy.

So `MultiPass` overrides those five in its subclasses. One-pass sketches are left as written.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

Method = Callable[..., Any]


def track_fingerprint(cls: type) -> None:
    for name, override in (
        ("update", _dropping),
        ("scale", _dropping),
        ("restore", _dropping),
        ("merge", _summing),
        ("copy", _passing_on),
    ):
        setattr(cls, name, override(vars(cls).get(name) or _inherited(cls, name)))


def _inherited(cls: type[Any], name: str) -> Method:
    """Calls `super()`, since a later subclass may put another implementation next in line."""

    @wraps(getattr(cls, name), updated=())
    def method(self: Any, *args: Any, **options: Any) -> Any:
        return getattr(super(cls, self), name)(*args, **options)

    return method


def _dropping(method: Method) -> Method:
    @wraps(method)
    def override(self: Any, *args: Any, **options: Any) -> None:
        method(self, *args, **options)
        self._fingerprint = None

    return override


def _summing(method: Method) -> Method:
    @wraps(method)
    def override(self: Any, other: Any) -> None:
        ours, theirs = self._fingerprint, other._fingerprint
        method(self, other)
        self._fingerprint = ours and theirs and ours + theirs

    return override


def _passing_on(method: Method) -> Method:
    @wraps(method)
    def override(self: Any) -> Any:
        twin = method(self)
        twin._fingerprint = self._fingerprint
        return twin

    return override
