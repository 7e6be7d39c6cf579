"""Resolves a [sketches.NAME] table, and refuses what its method cannot do."""

from collections.abc import Mapping
from typing import Any

from sketchd.api.params import validate
from sketchd.api.registry import installed
from sketchd.api.sketch import Shape
from sketchd.config.job import SketchSpec, View
from sketchd.config.streams import Stream
from sketchd.config.tables import SketchTable
from sketchd.config.windows import BaselineTable, Period, Window
from sketchd.errors import ConfigError, suggest


def resolve_sketch(name: str, values: Any, streams: Mapping[str, Stream], seed: int) -> SketchSpec:
    where = f"sketches.{name}"
    table = validate(SketchTable, values, where)
    if table.input is None and len(streams) > 1:
        raise ConfigError(f"{where}.input: is required. {suggest('', streams)}")
    if not isinstance(table.window, dict | None):
        raise ConfigError(f'{where}.window: should be a table, such as {{ size = "1h" }}')
    names = table.input or tuple(streams)
    for stream in names:
        if stream not in streams:
            raise ConfigError(f"{where}.input: no stream {stream!r}. {suggest(stream, streams)}")
    params, baseline = table.model_extra or {}, table.baseline
    if baseline is not None and _has_parameter(table.plugin, "baseline"):
        params, baseline = {**params, "baseline": baseline}, None
    recipe = installed().recipe(
        table.plugin,
        table.method,
        params,
        seed if table.seed is None else table.seed,
        [streams[stream].as_input(stream) for stream in names],
        where,
        tuple(SketchTable.model_fields),
    )
    window = None if table.window is None else validate(Window, table.window, f"{where}.window")
    spec = SketchSpec(
        name,
        recipe,
        views=tuple(View(stream, table.group_by or ()) for stream in names),
        streams=tuple(streams[stream] for stream in names),
        window=window,
        half_life=table.half_life,
        max_groups=table.max_groups,
        baseline_period=None if baseline is None else _period(baseline, window, where),
    )
    _check(spec, where)
    return spec


def require(spec: SketchSpec, capability: str, feature: str) -> None:
    """Refuse a feature that the method lacks the capability for, and name one that has it."""
    type_ = spec.recipe.type
    if not getattr(type_, f"can_{capability}"):
        methods = installed().methods(type_.plugin)
        able = [name for name, other in methods.items() if getattr(other, f"can_{capability}")]
        advice = f"Use method = {able[0]!r}." if able else "No method of this plugin can."
        raise ConfigError(
            f"sketches.{spec.name}: {feature} needs a method that can {capability}, and "
            f"{type_.plugin}/{type_.method} cannot. {advice}"
        )


def _has_parameter(plugin: str, name: str) -> bool:
    types = installed().plugins.get(plugin, {}).values()
    return any(name in type_.params_type.model_fields for type_ in types)


def _period(values: Any, window: Window | None, where: str) -> Period:
    if not (values and isinstance(values, dict)):
        raise ConfigError(
            f"{where}.baseline: should be a table, such as "
            '{ from = "2026-03-02", until = "2026-03-16" }'
        )
    if window is None:
        raise ConfigError(f"{where}.baseline: a baseline is learned from windows; set `window`")
    start, end = period = validate(BaselineTable, values, f"{where}.baseline").period(window)
    if start is not None and end is not None and end - start < window.size_ms:
        raise ConfigError(f"{where}.baseline: `until` must be at least one window after `from`")
    return period


def _check(spec: SketchSpec, where: str) -> None:
    if spec.window and spec.half_life:
        raise ConfigError(f"{where}: set `window` or `half_life`, not both")
    if spec.window or spec.half_life:
        require(spec, "merge", "`window`" if spec.window else "`half_life`")
    if spec.half_life:
        require(spec, "scale", "`half_life`")
    starts = {(topic, stream.start) for stream in spec.streams for topic in stream.topics}
    if len(starts) > len(spec.topics):
        raise ConfigError(f"{where}.input: streams of one topic must have the same `start`")
    sources = {frozenset(stream.topics) for stream in spec.streams}
    if len(sources) > 1 and not all(stream.has_row_keys for stream in spec.streams):
        raise ConfigError(
            f"{where}.input: rows of different topics are matched by key; set each stream's `row`"
        )
    for view, stream in zip(spec.views, spec.streams, strict=True):
        if stream.latest:
            require(spec, "delete", "`latest`")
        elif stream.cdc or stream.retract:
            require(spec, "delete", "a stream with retractions")
            takes_changes = Shape.ENTRIES in spec.recipe.type.accepts
            if (spec.window or spec.half_life) and not (stream.time or takes_changes):
                raise ConfigError(
                    f"streams.{view.stream}.time: {where} must date a retraction like the row "
                    "that it takes back; set `time` to a field of the row"
                )
            if not stream.has_row_keys and spec.recipe.type.uses_row_keys:
                raise ConfigError(
                    f"streams.{view.stream}.row: {where} must know which row a retraction is "
                    "for; set `row` to the field that identifies it"
                )
    try:
        spec.passes  # noqa: B018  It builds a sketch, whose `setup` checks the rest.
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None
    except MemoryError:
        raise ConfigError(f"{where}: does not fit in memory; raise eps or lower size") from None
    if spec.has_baseline and not spec.window:
        raise ConfigError(
            f"{where}.window: is required, since {spec.recipe.type.plugin} compares each window "
            'with earlier ones; set window = { size = "1m" }'
        )
    if spec.passes > 1 and any(stream.counter for stream in spec.streams):
        raise ConfigError(
            f"{where}: a replay cannot know the readings before its range, so `counter` needs a "
            "one-pass `method`; `sketchd plugins` lists them"
        )
    if spec.passes > 1 and len({bool(stream.latest) for stream in spec.streams}) > 1:
        raise ConfigError(
            f"{where}.input: further passes read either the kept rows or the log, so set `latest` "
            "on every input or on none, or choose a one-pass `method`"
        )
