"""What alerts must remember through a crash: where each rule stands, and events not yet sent."""

from threading import Lock

import msgspec

from sketchd.checkpoint.storage import Storage
from sketchd.errors import StateError
from sketchd.monitor.delivery.outbox import Event, Outbox, subject

VERSION = 1
_RECENT = 20


class Breach(msgspec.Struct):
    """A group that is past a rule's threshold. Times are in epoch milliseconds."""

    group: str | None
    since: int
    #: The end of the last window in which the group had data.
    seen: int = 0
    firing: bool = False
    #: The last time at which it was past the threshold, for an `unusual` rule.
    last: int = 0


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
    outboxes: dict[str, tuple[Event, ...]] = {}
    firing: list[Event] = []
    recent: list[Event] = []


class AlertStore:
    """One JSON file, so a change of state and its event are saved together or not at all.

    `Alerts` changes it, under its own lock. Senders only take events out of their `outboxes`.
    Any thread may read `firing` and `recent`, which are replaced whole.
    """

    def __init__(self, storage: Storage | None, name: str) -> None:
        self._storage, self._name, self._lock = storage, name, Lock()
        contents = _read(storage, name) if storage else _Contents(VERSION)
        #: `outbox` is the alerts topic's, and `outboxes` are the receivers', by name.
        self.rules, self.outbox = contents.rules, contents.outbox
        self.outboxes = {name: Outbox(events) for name, events in contents.outboxes.items()}
        #: The event of each alert that is firing, and the last few events of any kind.
        self.firing, self.recent = contents.firing, contents.recent
        self._committed = self._encode_judged()

    def record(self, events: list[Event]) -> None:
        """Add new events to the topic's outbox, and to `firing` and `recent`."""
        self.outbox += events
        brief = [event | {"offsets": None} for event in events]
        latest = {subject(event): event for event in (*self.firing, *brief)}
        self.firing = [event for event in latest.values() if event["state"] == "firing"]
        self.recent = [*self.recent, *brief][-_RECENT:]

    def save(self) -> None:
        if self._storage:
            self._committed = self._encode_judged()
            self.save_outboxes()

    def save_outboxes(self) -> None:
        """For any thread. The rest is written as of the last `save`, since it may be mid-change."""
        with self._lock:
            if storage := self._storage:
                outboxes = {name: outbox.events for name, outbox in self.outboxes.items()}
                contents = {"version": VERSION, **self._committed, "outboxes": outboxes}
                storage.replace(self._name, [msgspec.json.encode(contents)])

    def close(self) -> None:
        """Write no more, since the state folder may get a new owner."""
        self._storage = None

    def _encode_judged(self) -> dict[str, msgspec.Raw]:
        names = ("rules", "outbox", "firing", "recent")
        return {name: msgspec.Raw(msgspec.json.encode(getattr(self, name))) for name in names}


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
