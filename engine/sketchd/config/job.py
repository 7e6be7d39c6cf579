"""A checked config, with its names resolved to streams and sketch types."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sketchd.api.registry import Recipe
from sketchd.config.streams import Stream
from sketchd.config.tables import (
    Alert,
    Kafka,
    Limits,
    Monitor,
    Output,
    Receiver,
    ScaleOut,
    SchemaRegistry,
    StateTable,
)
from sketchd.config.windows import Period, Window
from sketchd.errors import ConfigError, suggest


class View(NamedTuple):
    """A stream as a sketch reads it. Each view is decoded once, however many sketches use it."""

    stream: str
    group_by: tuple[str, ...] = ()


class UnusualRule(NamedTuple):
    """An alert with `unusual = true`, which learns from the sketch's final windows."""

    name: str
    field: str
    sensitivity: float


@dataclass(frozen=True)
class SketchSpec:
    name: str
    recipe: Recipe
    views: tuple[View, ...]
    streams: tuple[Stream, ...]
    window: Window | None = None
    half_life: float | None = None
    max_groups: int = 1
    #: Set where its baselines are frozen.
    baseline_period: Period | None = None
    unusual: tuple[UnusualRule, ...] = ()

    @cached_property
    def topics(self) -> frozenset[str]:
        return frozenset(topic for stream in self.streams for topic in stream.topics)

    @property
    def is_stateful(self) -> bool:
        """Whether it must see each partition's messages in order, which a worker does not."""
        return any(stream.is_stateful for stream in self.streams)

    @property
    def grouped(self) -> bool:
        return bool(self.views[0].group_by)

    @cached_property
    def passes(self) -> int:
        return self.recipe.build().passes

    @cached_property
    def has_baseline(self) -> bool:
        """Whether anything is folded over its final windows."""
        return bool(self.unusual) or self.recipe.baseline() is not None

    @cached_property
    def scores(self) -> frozenset[str]:
        """The result's fields in which only a large value is strange."""
        baseline = self.recipe.baseline()
        return frozenset() if baseline is None else baseline.scores

    @property
    def replays_log(self) -> bool:
        """Whether further passes read the log. With `latest`, they read the kept rows."""
        return self.passes > 1 and not self.streams[0].latest

    @cached_property
    def definition(self) -> dict[str, Any]:
        """All that gives saved state its meaning. State from another definition never mixes.

        Defaults are left out, so that a release can add a setting and still open old state.
        """
        streams = [
            stream.model_dump(mode="json", exclude_defaults=True, exclude={"schema_file"})
            for stream in self.streams
        ]
        definition = {
            "plugin": self.recipe.type.plugin,
            "method": self.recipe.type.method,
            "params": self.recipe.params.model_dump(mode="json", exclude_defaults=True),
            # As text, because msgpack has no integers beyond 64 bits.
            "seed": str(self.recipe.seed),
            "streams": streams,
            "window": self.window and [self.window.size_ms, self.window.step_ms],
            "time_zone": self.window and self.window.time_zone,
            "baseline": self.baseline_period and list(self.baseline_period),
            "half_life": self.half_life,
            "group_by": [*self.views[0].group_by, self.max_groups] if self.grouped else None,
        }
        return {key: value for key, value in definition.items() if value is not None}


@dataclass(frozen=True)
class Config:
    path: Path
    streams: dict[str, Stream]
    sketches: dict[str, SketchSpec]
    alerts: dict[str, Alert]
    receivers: dict[str, Receiver]
    kafka: Kafka
    schema_registry: SchemaRegistry | None
    output: Output
    state: StateTable
    #: Runs on files keep state only where the config has a [state] table.
    has_state_table: bool
    scale_out: ScaleOut
    monitor: Monitor | None
    limits: Limits

    def __post_init__(self) -> None:
        for name, stream in self.streams.items():
            fields = self.fields_of(name)
            try:
                stream.check_fields(fields)
            except ValueError as error:
                raise ConfigError(f"streams.{name}: {error}") from None
            for field in stream.defaults:
                if field not in fields:
                    advice = suggest(field, fields)
                    raise ConfigError(f"streams.{name}.defaults: nothing reads {field!r}. {advice}")

    def fields_of(self, stream: str) -> tuple[str, ...]:
        """The fields that a stream reads, and then those by which its sketches group."""
        views = {v for spec in self.sketches.values() for v in spec.views if v.stream == stream}
        grouping = (field for view in sorted(views) for field in view.group_by)
        return tuple(dict.fromkeys([*self.streams[stream].read_fields, *grouping]))

    @property
    def topics(self) -> list[str]:
        """The topics that some sketch reads."""
        return sorted({topic for spec in self.sketches.values() for topic in spec.topics})

    @property
    def group(self) -> str:
        return self.kafka.group or f"sketchd.{self.output.topic}"

    @property
    def delta_topic(self) -> str:
        return self.scale_out.topic or f"{self.group}.deltas"

    @property
    def state_dir(self) -> Path:
        return self.state.dir or self.path.parent / "state" / self.path.stem

    @cached_property
    def fingerprint(self) -> str:
        """Equal for configs whose sketches can be added together."""
        definitions = {name: spec.definition for name, spec in self.sketches.items()}
        return hashlib.sha256(json.dumps(definitions, sort_keys=True).encode()).hexdigest()[:16]
