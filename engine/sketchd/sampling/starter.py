"""`sketchd init`: from a topic or a file to the text of a config that has been tried on it."""

import logging
import shlex
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

from sketchd.api.params import validate
from sketchd.config import Config, Stream, View
from sketchd.config.loading import CONNECTIONS, check_config, check_connections, read_toml
from sketchd.errors import ConfigError, InputError
from sketchd.files.reading import Input
from sketchd.log import Messages
from sketchd.output.terminal import printable
from sketchd.sampling import toml_text
from sketchd.sampling.proposal import Proposal, ProposedStream
from sketchd.sampling.roles import Role
from sketchd.sampling.samples import open_kafka, sample_file, sample_topics
from sketchd.sampling.survey import Survey, stream_name, survey_file, survey_topic
from sketchd.sampling.toml_text import Setting, comment
from sketchd.sampling.trial import Trial

log = logging.getLogger(__name__)

_FIELDS_SHOWN = 30
_FORMAT_KEYS = ("format", "schema_file", "message")


@dataclass
class _Job:
    """All that goes into the config. `sample` gives the messages on which to try a stream."""

    source: str
    command: str
    path: Path
    survey: Survey
    proposal: Proposal
    streams: dict[str, ProposedStream]
    sample: Callable[[Config, str], list[Messages]]
    topic: str | None = None
    connections: dict[str, Any] = field(default_factory=dict)


def config_for_topic(topic: str, address: str | None, config_path: Path | None) -> str:
    """`config_path` is a TOML file that has a [kafka] or a [schema_registry] table, or both."""
    content = read_toml(config_path) if config_path else {}
    connections = {name: content[name] for name in CONNECTIONS if name in content}
    if address:
        connections["kafka"] = {"bootstrap_servers": address}
    path = (config_path or Path("job.toml")).absolute()
    config = check_connections(connections, path)
    validate(Stream, {"topic": topic}, "")
    with open_kafka(config) as kafka:
        pieces = sample_topics(kafka, [topic])
        is_table = topic in kafka.compacted([topic])
    survey = survey_topic(pieces, config, _given_format(content, topic))
    proposal, name = Proposal(survey, is_table), stream_name(topic)
    streams = dict(zip((name, f"{name}_totals"), proposal.streams, strict=False))
    source, command = f"the topic {topic}", "sketchd run job.toml --until-end"
    job = _Job(source, command, path, survey, proposal, streams, lambda *_: pieces)
    job.topic, job.connections = topic, connections
    return _write(job)


def config_for_file(file: Path, config_path: Path | None) -> str:
    """It has one stream, since each would need a `--file`, and `produce` would send each."""
    content = read_toml(config_path) if config_path else {}
    path, opened = (config_path or Path("job.toml")).absolute(), Input(file)
    survey = survey_file(opened, check_connections({}, path))
    proposal, name = Proposal(survey, is_compacted=False), stream_name(file)

    def sample(config: Config, name: str) -> list[Messages]:
        return sample_file(opened, config.streams[name], (), config.limits.message_bytes)

    command = f"sketchd run job.toml --file {shlex.quote(f'{name}={file}')}"
    job = _Job(str(file), command, path, survey, proposal, {name: proposal.streams[0]}, sample)
    job.connections = {name: content[name] for name in CONNECTIONS if name in content}
    return _write(job)


def _given_format(content: dict[str, Any], topic: str) -> list[Setting]:
    """A schema file cannot be guessed, so take it from a stream that already reads the topic."""
    streams = content.get("streams")
    for name, table in streams.items() if isinstance(streams, dict) else ():
        if isinstance(table, dict) and "schema_file" in table:
            topics = table.get("topic", name)
            if topic in (topics if isinstance(topics, list) else [topics]):
                return [Setting(key, table[key]) for key in _FORMAT_KEYS if key in table]
    return []


def _write(job: _Job) -> str:
    streams, sketches, ending = list[str](), list[str](), list[str]()
    for name, stream in job.streams.items():
        topic = [Setting("topic", job.topic)] if job.topic else []
        streams += ["", *toml_text.table(f"streams.{name}", [*topic, *stream.settings])]
    if (job.topic or next(iter(job.streams))).startswith("estimates"):
        ending += ["", *toml_text.table("output", [Setting("topic", "sketchd.estimates")])]
    for name, values in job.connections.items():
        notes = {"group": "give each job a group of its own"}
        settings = [Setting(key, value, notes.get(key, "")) for key, value in values.items()]
        ending += ["", *toml_text.table(name, settings, as_written=True)]

    def load(lines: list[str]) -> Config:
        content = tomllib.loads("\n".join([*streams, *lines, *ending]))
        return check_config(content, job.path, on_files=job.topic is None)

    refusal, taken = None, set[str]()
    for name, lines in _sketches(job):
        try:
            if name not in taken:
                load(lines)
                sketches, taken = sketches + lines, taken | {name}
        except ConfigError as error:
            refusal = error
    if not sketches:
        raise InputError(f"found no config that suits {job.source}: {refusal}")
    return "\n".join([*_opening(job, load(sketches)), *streams, *sketches, *ending, ""])


def _sketches(job: _Job) -> list[tuple[str, list[str]]]:
    templates = tomllib.loads(files(__package__).joinpath("sketches.toml").read_text())
    found: list[tuple[str, list[str]]] = []
    for source, stream in job.streams.items():
        blanks = {"$rank": stream.rank, "$target": stream.target}
        has_time = job.topic or any(s.key == "time" and s.active for s in stream.settings)
        for name, template in templates.items():
            if stream.shape in template["shapes"]:
                settings = [Setting(k, blanks.get(v, v)) for k, v in template["settings"].items()]
                settings.insert(1, Setting("input", source))
                if has_time and not found and not any(s.key == "latest" for s in stream.settings):
                    why = "for each hour, in place of all time"
                    settings.append(Setting("window", {"size": "1h"}, why, active=False))
                table = toml_text.table(f"sketches.{name}", settings)
                found.append((name, ["", *comment(template["about"]), *table]))
    return found


def _opening(job: _Job, config: Config) -> list[str]:
    kind = (
        f"Debezium's change events in {job.survey.kind}" if job.survey.is_cdc else job.survey.kind
    )
    lines = [
        *comment(f"Written by `sketchd init` from a sample of {job.source} ({kind})."),
        "# The choice of fields is a guess, so check it. Saved as job.toml, this runs with:",
        f"#   {printable(job.command)}",
    ]
    if _has_relative_paths(job):
        lines += comment(f"Save it in {job.path.parent}, where its relative paths start.")
    for name in dict.fromkeys(view.stream for s in config.sketches.values() for view in s.views):
        trial = Trial.run(config, View(name), job.sample(config, name))
        label = f"In the stream {name}, " if len(job.streams) > 1 else "With this config, "
        reason = f" Most often: {found.reason}." if (found := trial.commonest()) else ""
        lines += ["#", *comment(f"{label}{trial.verdict()}.{reason}")]
        if trial.refused > trial.messages / 100:  # The config itself may go straight to a file.
            log.warning("%s.%s", trial.verdict(), reason)
        for warning in trial.warnings():
            lines += comment(f"Warning: {warning}.")
    roles = job.proposal.candidates.roles
    if decimals := [field.name for field in roles if roles[field] is Role.DECIMAL]:
        lines += comment(
            f"Warning: {', '.join(decimals[:5])} cannot be added up. If Kafka Connect wrote a "
            "decimal there, set the connector's decimal.handling.mode to string."
        )
    return lines if job.survey.entries else [*lines, "#", *_field_list(job.proposal)]


def _has_relative_paths(job: _Job) -> bool:
    values = [(s.key, s.value) for s in job.survey.settings]
    values += [pair for table in job.connections.values() for pair in table.items()]
    return any(
        (key.endswith("file") and not Path(str(value)).is_absolute())
        or ("${file:" in str(value) and "${file:/" not in str(value))
        for key, value in values
    )


def _field_list(proposal: Proposal) -> list[str]:
    roles, rows = proposal.candidates.roles, [("Field", "Looks like", "Example")]
    for each, role in list(roles.items())[:_FIELDS_SHOWN]:
        parent = ".".join(map(str, proposal.unnested or ())) + "[]." if each.in_item else ""
        said = role.value + (
            f", {each.absent_share:.0%} absent" if each.absent_share > 0.005 else ""
        )
        example = f"{each.present[0]!s:.40}"
        rows.append((printable(f"{parent}{each.name:.60}"), said, printable(example)))
    widths = [min(max(len(row[at]) for row in rows), 30) for at in (0, 1)]
    lines = [f"#   {a:<{widths[0]}}  {b:<{widths[1]}}  {c}".rstrip() for a, b, c in rows]
    more = len(roles) - _FIELDS_SHOWN
    return lines + ([f"#   and {more:,} more"] if more > 0 else [])
