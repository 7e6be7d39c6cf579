"""What alerts must remember through a crash: where each rule stands, and events not yet sent."""

from typing import Any

import msgspec

from sketchd.checkpoint.storage import Storage
from sketchd.errors import StateError

VERSION = 1

Event = dict[str, Any]


class Breach(msgspec.Struct):
    """A group that is past a rule's threshold. Times are in epoch milliseconds."""

    group: str | None
    since: int
    #: The end of the last window in which the group had data.
    seen: int = 0
    firing: bool = False


class RuleState(msgspec.Struct):
    """A rule's state. It outlives a change of threshold, but not a change of what is watched."""

    sketch: str
    field: str
    windowed: bool
    group_by: list[str]
    #: The end of the newest final window judged. Earlier ones come again after a crash.
    judged: int = 0
    breaches: list[Breach] = []


class _Contents(msgspec.Struct):
    version: int
    rules: dict[str, RuleState] = {}
    outbox: list[Event] = []


class AlertStore:
    """One small JSON file, so a change of state and its event are saved together or not at all."""

    def __init__(self, storage: Storage | None, name: str) -> None:
        self._storage, self._name = storage, name
        contents = _read(storage, name) if storage else _Contents(VERSION)
        self.rules, self.outbox = contents.rules, contents.outbox

    def save(self) -> None:
        if self._storage:
            contents = _Contents(VERSION, self.rules, self.outbox)
            self._storage.replace(self._name, [msgspec.json.encode(contents)])


def _read(storage: Storage, name: str) -> _Contents:
    place = storage.locate(name)
    try:
        contents = msgspec.json.decode(storage.read(name), type=_Contents)
    except FileNotFoundError:
        return _Contents(VERSION)
    except (OSError, UnicodeDecodeError, msgspec.DecodeError) as error:
        raise StateError(
            f"cannot read {place}: {error}. Move it away to start alerts afresh; those that are "
            "firing will then fire again."
        ) from None
    if contents.version > VERSION:
        raise StateError(f"{place} is from a newer sketchd; run the one that wrote it")
    return contents
