"""From a file to a `Config`: read the TOML, fill in the environment, check every table."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from sketchd.api.params import P, Params, validate, validate_partly
from sketchd.api.registry import installed
from sketchd.config import tables
from sketchd.config.job import Config, SketchSpec, UnusualRule
from sketchd.config.sketches import resolve_sketch
from sketchd.config.streams import BUILT_IN_FORMATS, MESSAGE_TOPIC, Stream, is_metadata
from sketchd.errors import ConfigError, suggest

#: The tables that say how to reach Kafka.
CONNECTIONS: dict[str, type[Params]] = {
    "kafka": tables.Kafka,
    "schema_registry": tables.SchemaRegistry,
}
_REFERENCE = re.compile(r"\$(\$?)\{([^}]*)\}")


def load_config(path: str | os.PathLike[str], *, on_files: bool = False) -> Config:
    """Read and check a config.

    With `on_files`, each stream stands for a file of its own, and the tables that say how to
    reach Kafka are checked but not used, so their secrets need not be at hand.
    """
    path = Path(path).absolute()
    return check_config(read_toml(path), path, on_files=on_files)


def check_config(content: dict[str, Any], path: Path, *, on_files: bool = False) -> Config:
    """As `load_config`, given what the file at `path` holds."""
    content = dict(content)
    for name, model in CONNECTIONS.items() if on_files else ():
        if isinstance(content.get(name), dict):
            values = content.pop(name)
            unresolved = [key for key in values if _REFERENCE.search(str(values[key]))]
            validate_partly(model, values, name, unresolved)
    document = validate(tables.Document, _interpolate(content, "", path.parent), "")
    config = _resolve(document, path, on_files)
    for name, receiver in config.receivers.items():
        for rule in receiver.alerts or ():
            _require_known(rule, config.alerts, f"receivers.{name}.alerts")
    for name, spec in config.sketches.items():
        if spec.baseline_period and not spec.has_baseline:
            raise ConfigError(
                f"sketches.{name}.baseline: {spec.recipe.type.plugin} has no baseline to freeze, "
                "and no `unusual` rule watches it; remove the key"
            )
        held = spec.recipe.build(), spec.recipe.baseline()
        needs = sum(part.memory() for part in held if part is not None)
        if needs > config.limits.sketch_memory:
            raise ConfigError(
                f"sketches.{name}: needs {needs:,} bytes even when empty, over "
                "limits.sketch_memory. Raise eps, lower size, or raise the limit."
            )
    if not on_files:
        _check_for_kafka(config)
    _check_queries(config)
    return config


def check_connections(content: dict[str, Any], path: Path) -> Config:
    """A config with no stream and no sketch, from the `CONNECTIONS` among some tables."""
    given = {name: content[name] for name in CONNECTIONS if name in content}
    values = _interpolate(given, "", path.parent)
    return _resolve(tables.Document.model_construct(streams={}, sketches={}, **values), path, False)


def load_state_table(path: Path) -> tables.StateTable:
    """A config's [state] alone, so that the rest of its secrets need not be at hand."""
    values = _interpolate(read_toml(path).get("state", {}), "state", path.parent)
    return validate(tables.StateTable, values, "state")


def escape_references(text: str) -> str:
    """The string to write in a config, so that it is read back as this text."""
    return re.sub(r"\$\{[^}]*\}", r"$\g<0>", text)


def _resolve(document: tables.Document, path: Path, on_files: bool) -> Config:
    def table(model: type[P], values: Any, where: str) -> P:
        checked = validate(model, values, where)
        paths = {k: path.parent / v.expanduser() for k, v in checked if isinstance(v, Path)}
        return checked.model_copy(update=paths)

    def optional(model: type[P], where: str) -> P | None:
        values = getattr(document, where)
        return None if values is None else table(model, values, where)

    for kind in ("streams", "sketches", "alerts", "receivers"):
        if not all(isinstance(values, dict) for values in getattr(document, kind).values()):
            raise ConfigError(f"{kind}: give each one a name and a table, as [{kind}.NAME]")
    streams, formats = {}, [*BUILT_IN_FORMATS, *installed().formats]
    for name, values in document.streams.items():
        stream = table(Stream, {"topic": name, **values}, f"streams.{name}")
        for key in ("format", "key_format"):
            if (format := getattr(stream, key)) is not None:
                _require_known(format, formats, f"streams.{name}.{key}")
        # A file has no topic, so it stands for the one that `defaults` names, or for the stream.
        as_file = {"topic": str(stream.defaults.get(MESSAGE_TOPIC, name)), "start": "earliest"}
        streams[name] = stream.model_copy(update=as_file) if on_files else stream
    sketches = {
        name: resolve_sketch(name, values, streams, document.seed)
        for name, values in document.sketches.items()
    }
    alerts = {n: table(tables.Alert, v, f"alerts.{n}") for n, v in document.alerts.items()}
    for name, alert in alerts.items():
        _require_known(alert.sketch, sketches, f"alerts.{name}.sketch")
        if alert.unusual:
            alerts[name], sketches[alert.sketch] = _attach(name, alert, sketches[alert.sketch])
    return Config(
        path=path,
        streams=streams,
        sketches=sketches,
        alerts=alerts,
        receivers={
            n: table(tables.Receiver, v, f"receivers.{n}") for n, v in document.receivers.items()
        },
        kafka=table(tables.Kafka, document.kafka, "kafka"),
        schema_registry=optional(tables.SchemaRegistry, "schema_registry"),
        output=table(tables.Output, document.output, "output"),
        state=table(tables.StateTable, document.state or {}, "state"),
        has_state_table=document.state is not None,
        scale_out=table(tables.ScaleOut, document.scale_out, "scale_out"),
        monitor=optional(tables.Monitor, "monitor"),
        limits=table(tables.Limits, document.limits, "limits"),
    )


def _attach(name: str, alert: tables.Alert, spec: SketchSpec) -> tuple[tables.Alert, SketchSpec]:
    """Give an `unusual` rule its default field, and add it to its sketch."""
    if not spec.window:
        raise ConfigError(
            f"alerts.{name}.unusual: compares each window with earlier ones, so give "
            f'sketches.{spec.name} a window = {{ size = "1m" }}'
        )
    if "field" not in alert.model_fields_set and "score" in spec.scores:
        alert = alert.model_copy(update={"field": "score"})
    rule = UnusualRule(name, alert.field, alert.sensitivity)
    return alert, replace(spec, unusual=(*spec.unusual, rule))


def _check_for_kafka(config: Config) -> None:
    for name, stream in config.streams.items():
        # Each format's library loads only if a stream uses it.
        for format in sorted({"avro", "protobuf"} & {stream.format, stream.key_format}):
            try:
                import_module(f"sketchd.decode.formats.{format}").check(stream, config)
            except ConfigError as error:
                raise ConfigError(f"streams.{name}: {error}") from None
    output = config.output
    written = [output.topic, output.dead_letter_topic, output.parts_topic, output.alerts_topic]
    if looped := set(config.topics) & {*written, config.delta_topic}:
        raise ConfigError(f"output: {looped.pop()!r} is also an input topic; write to another")


def _check_queries(config: Config) -> None:
    for name, stream in config.streams.items():
        if stream.sql:
            from sketchd.decode import sql

            sql.check(stream, [f for f in config.fields_of(name) if not is_metadata(f)], config)


def _require_known(name: str, known: Iterable[str], where: str) -> None:
    if name not in known:
        raise ConfigError(f"{where}: unknown {name!r}. {suggest(name, known)}")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read the config {path}: {error.strerror}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\0" in text:
            hint = "; it looks like UTF-16, so save it as UTF-8"
        elif re.search("= *[“”‘’]", text):
            hint = '; it has curly quotes, so retype them as "'
        elif text.lstrip().startswith("```"):
            hint = "; remove the ``` lines that were copied with it"
        elif "\N{NO-BREAK SPACE}" in text:
            hint = "; it has no-break spaces, so retype them as plain ones"
        raise ConfigError(f"{path} is not valid TOML: {error}{hint}") from None


def _interpolate(value: Any, where: str, folder: Path) -> Any:
    """Replace ${NAME}, ${NAME:-default} and ${file:PATH} in every string. $${ is a plain ${."""
    if isinstance(value, dict):
        return {k: _interpolate(v, f"{where}.{k}".lstrip("."), folder) for k, v in value.items()}
    if isinstance(value, list):
        return [_interpolate(item, where, folder) for item in value]
    if not isinstance(value, str):
        return value

    def look_up(match: re.Match[str]) -> str:
        escaped, reference = match.groups()
        if escaped:
            return match[0][1:]
        if reference.startswith("file:"):
            source = folder / reference.removeprefix("file:")
            try:
                return source.read_text("utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeDecodeError):
                raise ConfigError(f"{where}: cannot read {source} as UTF-8 text") from None
        name, has_default, default = reference.partition(":-")
        if name not in os.environ and not has_default:
            raise ConfigError(f"{where}: set the environment variable {name}")
        return os.environ.get(name, default)

    return _REFERENCE.sub(look_up, value)
