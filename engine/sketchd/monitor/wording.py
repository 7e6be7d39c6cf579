"""Results and alerts in plain words, for the page and for every message to a person.

Sentences are made from the general shape of a cause, a plugin's `labels`, and the names that
the stream's config gives to its fields.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

from sketchd.config import SketchSpec, Stream
from sketchd.monitor.delivery.outbox import Event
from sketchd.output.fields import finite
from sketchd.output.terminal import printable

Labels = Mapping[str, str | None]
Cause = Mapping[str, Any]

_KEY_LENGTH = 200
_SPELLED_OUT = {"src": "source", "dst": "destination", "col": "column"}

#: How a sentence starts where a field's cause is not about its mean.
_MEASURES = {"deviation": "the standard deviation of ", "correlation": "the correlation of "}


def label(labels: Labels, field: str) -> str:
    """The plugin's words for a field or for what holds it, or else the field's own name.

    >>> [label({"weights": "Effect"}, field) for field in ("weights.area_m2", "noise_floor")]
    ['Effect: area_m2', 'Noise floor']
    """
    steps = field.split(".")
    for end in range(len(steps), 0, -1):
        if words := labels.get(".".join(steps[:end])):
            return ": ".join(filter(None, [words, ".".join(steps[end:])]))
    words = " ".join(steps).replace("_", " ")
    return words[:1].upper() + words[1:]


def is_internal(labels: Labels, field: str) -> bool:
    """Whether the field, or the nearest one around it that has a label, is labelled None."""
    while field not in labels and "." in field:
        field = field.rpartition(".")[0]
    return labels.get(field, "") is None


def figure(number: float, digits: int = 3) -> str:
    """
    >>> [figure(number) for number in (4137.2, 12.04, 0.031415, 199_945_417, 0, 1e-9)]
    ['4,137', '12', '0.0314', '200 million', '0', '1e-09']
    """
    rounded = float(f"{number:.{digits}g}")
    for size, name in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= abs(rounded) < 1000 * size:
            return f"{number / size:.{digits}g} {name}"
    if 10**digits <= abs(rounded) < 1e15:
        return f"{number if abs(number) < 1e4 else rounded:,.0f}"
    return f"{number:,.{digits}g}"


def shorten(key: str) -> str:
    return key if len(key) <= _KEY_LENGTH else f"{key[:_KEY_LENGTH]}…"


def side_name(side: str, stream: Stream) -> str:
    """The stream's own name for its "rows" or "cols"."""
    return _name({"rows": stream.row, "cols": stream.col}.get(side) or [side])


def shown_time(window: Mapping[str, Any] | None, time: str, spec: SketchSpec) -> int:
    """In epoch milliseconds. People name a window by its start, unless windows overlap."""
    text = window["end" if _overlaps(spec) else "start"] if window else time
    return round(1000 * datetime.fromisoformat(text).timestamp())


def summary(event: Event, spec: SketchSpec | None, zone: tzinfo | None = None) -> str:
    """What happened, in one sentence.

    Args:
        event: An alert's.
        spec: Its sketch, unless that has left the config.
        zone: The reader's. Without it, times are in the window's zone or in UTC, and say which.
    """
    if spec is None or (event["value"] is None and not event["window"]):
        is_firing = event["state"] == "firing"
        return f"{event['sketch']} {'is out of bounds' if is_firing else 'is no longer watched'}"
    when, value = _when(event, spec, zone), event["value"]
    what = label(spec.recipe.type.labels, event["field"])
    if value is None:
        said = f"No more data {when}"
    elif event.get("lasting"):
        said = f"The change is still there {when}, and now counts as usual"
    elif event["state"] == "resolved":
        said = f"Back to normal {when}"
    elif event.get("updates") == 0:
        said = f"No data arrived {when}"
    elif causes := event.get("causes"):
        said = cause_sentence(causes[0], spec.streams[0], when)
    elif expected := event.get("expected"):
        said = _against_range(what, value, expected, when)
    else:
        said = _against_limit(what, value, event["above"], event["below"], when)
    if event["group"] is not None:
        said = f"In {_named(spec.views[0].group_by, event['group'])}: {said}"
    return said


def cause_sentence(cause: Cause, stream: Stream, when: str = "") -> str:
    """
    >>> flows = Stream(topic="flows", row="src", col="host", value="bytes")
    >>> scan = {"kind": "row", "key": "10.0.1.7", "value": 4100, "expected": 12.04}
    >>> cause_sentence(scan | {"measure": "spread"}, flows, "at 09:04")
    'Source 10.0.1.7 reached 4,100 hosts at 09:04; about 12 is usual'
    >>> cause_sentence(scan | {"kind": "col", "value": 0}, flows)
    'Bytes for host 10.0.1.7 fell to 0; about 12 is usual'
    >>> cause_sentence(scan | {"kind": "field", "key": "load", "measure": "deviation"}, flows)
    'The standard deviation of load rose to 4,100; about 12 is usual'
    """
    kind, value, expected = cause.get("kind"), finite(cause.get("value")), cause.get("expected")
    who, expected = _who(cause, stream), finite(expected)
    if value is None:
        said = f"{who} stood out"
    elif cause.get("measure") == "spread":
        verb, others = ("was reached by", stream.row) if kind == "col" else ("reached", stream.col)
        count, name = round(value), _name(others or ["key"])
        said = f"{who} {verb} {figure(count)} {name if count == 1 else _plural(name)}"
    else:
        verb = "was" if expected in (None, value) else "rose to" if value > expected else "fell to"
        of_field = _MEASURES.get(str(cause.get("measure")), "")
        amount = of_field if kind == "field" else f"{_amount(stream)} for "
        said = f"{amount}{who} {verb} {_apart(value, expected or 0)[0]}"
    said = f"{said} {when}".rstrip()
    if not said.startswith(_key(str(cause.get("key")))):  # A key keeps its case.
        said = said[0].upper() + said[1:]
    if expected is None:
        return said
    # A sketch cannot tell a key that it has never seen from one too light to follow.
    is_new = abs(expected) <= 1e-6 * abs(value or 0)
    usual = "little or none" if is_new else f"about {_apart(expected, value or 0, fewest=2)[0]}"
    return f"{said}; {usual} is usual"


def _who(cause: Cause, stream: Stream) -> str:
    kind, key = str(cause.get("kind")), str(cause.get("key"))
    sides = {"row": stream.row, "col": stream.col, "key": stream.key}
    if kind == "cell" and {"row", "col"} <= cause.keys():
        return " and ".join(_named(sides[side] or (), str(cause[side])) for side in ("row", "col"))
    return _named(stream.key_fields if kind == "cell" else sides.get(kind) or (), key)


def _named(fields: Sequence[str], key: str) -> str:
    """A key after its field's name. A key of several fields is split, unless that is ambiguous."""
    if len(parts := key.split("|")) == len(fields):
        return " and ".join(f"{_name([f])} {_key(p)}" for f, p in zip(fields, parts, strict=True))
    return f"{_name(fields)} {_key(key)}".lstrip()


def _amount(stream: Stream) -> str:
    if stream.value == 1:
        return "records"
    is_named = isinstance(stream.value, str) and _name([stream.value]) != "value"
    return _name([str(stream.value)]) if is_named else "the total"


def _against_range(what: str, value: float, expected: Mapping[str, Any], when: str) -> str:
    low, high = finite(expected.get("low")), finite(expected.get("high"))
    if low is None or high is None:
        bound, side = (high, "up to") if low is None else (low, "at least")
        usual = "" if bound is None else f"; {side} {_apart(bound, value)[0]} is usual"
        return f"{what} was {_apart(value, bound or 0)[0]} {when}{usual}"
    now, least, most = _apart(value, low, high)
    usual = f"about {least}" if least == most else f"{least} to {most}"
    return f"{what} {'rose' if value > high else 'fell'} to {now} {when}; {usual} is usual"


def _against_limit(
    what: str, value: float, above: float | None, below: float | None, when: str
) -> str:
    side, limit = ("above", above) if above is not None and value > above else ("below", below)
    if limit is None:
        return f"{what} was {figure(value)} {when}"
    now, bound = _apart(value, limit)
    return f"{what} was {now} {when}, {side} the limit of {bound}"


def _apart(first: float, *others: float, fewest: int = 3) -> list[str]:
    """Figures with enough digits to tell the first number from the others."""
    for digits in range(fewest, 16):
        shown = [figure(number, digits) for number in (first, *others)]
        if shown[0] not in shown[1:] or any(math.isclose(first, other) for other in others):
            break
    return shown


def _when(event: Event, spec: SketchSpec, zone: tzinfo | None) -> str:
    window, table = event["window"], spec.window
    own_zone = ZoneInfo(table.time_zone) if table and table.time_zone else UTC
    moment = datetime.fromtimestamp(
        shown_time(window, event["time"], spec) / 1000, zone or own_zone
    )
    clock = f"{moment:%H:%M:%S}" if table and table.step_ms % 60_000 else f"{moment:%H:%M}"
    if zone is None:
        clock += f" {moment.tzname()}"
    if abs(datetime.now(UTC) - moment) > timedelta(hours=12):
        clock += f" on {moment.day} {moment:%b}"
    return f"in the window to {clock}" if window and _overlaps(spec) else f"at {clock}"


def _overlaps(spec: SketchSpec) -> bool:
    return spec.window is not None and spec.window.size_ms > spec.window.step_ms


def _name(fields: Iterable[str]) -> str:
    names = (field.rpartition(".")[2].lstrip("@") for field in fields)
    return "|".join(_SPELLED_OUT.get(name, name) for name in names)


def _plural(name: str) -> str:
    if re.search(r"(ss|x|ch|sh)$", name):
        return f"{name}es"
    return name if name.endswith("s") else re.sub(r"(?<=[^aeiou])y$", "ie", name) + "s"


def _key(key: str) -> str:
    return printable(shorten(key)) or '""'
