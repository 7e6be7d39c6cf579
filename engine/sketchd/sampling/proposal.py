"""The streams that suit a survey, as settings with their reasons."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from sketchd.config.streams import MESSAGE_KEY
from sketchd.errors import InputError
from sketchd.sampling.choices import Candidates, Choice
from sketchd.sampling.profile import Field, Path, Profile
from sketchd.sampling.query import Unnesting, selectable
from sketchd.sampling.survey import Survey
from sketchd.sampling.toml_text import Setting

Namer = Callable[[Field], str]

#: A field that so many records lack gets a default. Rarer gaps are more likely faults.
_OFTEN = 0.01


@dataclass
class ProposedStream:
    shape: str
    settings: list[Setting]
    #: A number of factors that suits the sample, and the column to predict.
    rank: int
    target: str | None = None


class Proposal:
    """`streams` has the likeliest first. `is_compacted` says that the topic is a table."""

    def __init__(self, survey: Survey, is_compacted: bool) -> None:
        self._survey, self._is_compacted = survey, is_compacted
        self._profile = profile = Profile(survey.records)
        self._outer = self.candidates = Candidates(profile.fields)
        self.unnested: Path | None = None
        for path in profile.nested:
            inner = Candidates(selectable(profile.unnested(path), path))
            uses = inner.measures[:1] or ([] if self._outer.measures else inner.keys[:1])
            if any(field.in_item for field in uses) and not (survey.is_cdc or is_compacted):
                self.candidates, self.unnested = inner, path
                break
        choices = self.candidates.choose(has_items=self.unnested is not None)
        if survey.entries:
            choices = choices[:1]
        if not choices:
            names = ", ".join(field.name for field in profile.fields[:10]) or "none"
            raise InputError(f"found no key and no number among the fields ({names})")
        self.streams = [self._stream(choice) for choice in choices]

    def _stream(self, choice: Choice) -> ProposedStream:
        settings, name = list(self._survey.settings), attrgetter("name")
        time = self.candidates.times[0] if self.candidates.times else None
        used = [*choice.keys, *choice.numbers, *([time] if time else [])]
        query: list[Setting] = []
        unnesting = None
        if self.unnested and any(field.in_item for field in used):
            unnesting = Unnesting(self.unnested, self._profile.is_map(self.unnested), used)
            query = unnesting.settings(choice.numbers)
        naming: Namer = unnesting.name if unnesting else name
        states = self._states(choice)
        reads_key = any(field.path[0] == MESSAGE_KEY for field in used) or any(
            setting.key == "latest" and setting.active for setting in states
        )
        if reads_key and self._survey.key_format not in (None, "string"):
            settings.append(Setting("key_format", self._survey.key_format))
        mapping = _mapping(choice, naming, self.candidates.keys)
        settings += [*query, *mapping, *_defaults(choice, naming), *states]
        if time:
            settings += _time(time, self.candidates.time_settings[time], naming)
        sides = [key.distinct for key in choice.keys] or [len(choice.columns) + 1]
        target = naming(choice.columns[-1]) if choice.columns else None
        return ProposedStream(choice.shape, settings, max(min(min(sides) // 2, 10), 1), target)

    def _states(self, choice: Choice) -> list[Setting]:
        """The settings for messages that hold states, which must not simply be added up."""
        if self._survey.is_cdc:
            return [Setting("cdc", "debezium"), self._primary_key()]
        if any(field.path == ("__deleted",) for field in self._outer.roles):
            why = "Debezium marks a deleted row with this field"
            return [self._primary_key(), Setting("retract", "__deleted", why)]
        if self._is_compacted:
            why = "the topic is compacted, so a message replaces the last with its key"
            return [Setting("latest", MESSAGE_KEY, why)]
        if self.unnested or self._survey.entries:
            return []
        for number in [*choice.numbers, *self.candidates.measures][:20]:
            if ids := self.candidates.running_total(number, self._survey.partitions):
                names = [field.name for field in ids]
                why = f"{number.name} only rises for each {' and '.join(names)}. If it is a running"
                how = "use this line" if number is choice.value else "make it `value`, with this"
                return [Setting("counter", names, f"{why} total, {how}:", active=False)]
        return []

    def _primary_key(self) -> Setting:
        fields = {field.path: field for field in self._outer.roles}
        in_key = [path[1:] for path in fields if path[0] == MESSAGE_KEY]
        # A routing transform adds this to keys.
        in_key = [path for path in in_key if path != ("__dbz__physicalTableIdentifier",)]
        if in_key and all(path in fields for path in in_key):
            return Setting("latest", [fields[path].name for path in in_key], "the primary key")
        if in_key:
            return Setting("latest", MESSAGE_KEY, "the primary key")
        if likely := self._outer.primary_key():
            return Setting("latest", [likely.name], "a guess at the primary key; check it")
        why = "name the primary key here; without it, the table needs REPLICA IDENTITY FULL"
        return Setting("latest", ["id"], why, active=False)


def _mapping(choice: Choice, name: Namer, all_keys: list[Field]) -> list[Setting]:
    if choice.columns:
        row = [Setting("columns", list(map(name, choice.columns)), "each record is a row of these")]
        if few := [key.name for key in all_keys if 1 < key.distinct <= 100]:
            why = "gives each value a column; a sketch's `group_by` would answer for each apart"
            row.append(Setting("categories", few, why, active=False))
        return row
    keys = ["key"] if len(choice.keys) == 1 else ["row", "col"]
    value = Setting("value", 1, "counts records; name a field to add that up instead")
    if choice.value:
        each = " and ".join(map(name, choice.keys))
        value = Setting("value", name(choice.value), f"added up for each {each}; 1 would count")
    return [*(Setting(k, name(field)) for k, field in zip(keys, choice.keys, strict=True)), value]


def _defaults(choice: Choice, name: Namer) -> list[Setting]:
    defaults: dict[str, Any] = {}
    shares = []
    for field in (*choice.keys, *choice.numbers):
        if field.absent_share >= _OFTEN:
            defaults[name(field)] = "unknown" if field in choice.keys else 0
            shares.append(f"{field.absent_share:.0%} of records lack {name(field)}")
    why = f"{', '.join(shares[:5])}; without a default they are refused"
    return [Setting("defaults", defaults, why)] if defaults else []


def _time(field: Field, ways: list[dict[str, str]], name: Namer) -> list[Setting]:
    """A time that is in doubt is only suggested, since it would refuse or misdate records."""
    why = "the event time, for a sketch with a window"
    if len(ways) > 1:
        why = "the sample does not show whether the day or the month comes first; choose one"
    elif field.absent_share:
        why = f"{field.absent_share:.1%} of records lack it, and would be refused"
    active = len(ways) == 1 and not field.absent_share
    more = (Setting(key, value, active=active) for way in ways for key, value in way.items())
    return [Setting("time", name(field), why, active), *more]
