"""`sketchd plan --sample`: real messages beside the updates that they become."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from sketchd.api.sketch import Shape
from sketchd.config import Config, Stream, View
from sketchd.decode import Updates
from sketchd.errors import ConfigError, suggest
from sketchd.files.reading import Input
from sketchd.log import Messages, Rejection
from sketchd.log.messages import OFFSET
from sketchd.output.terminal import printable
from sketchd.sampling.formats import Payload, content_reader
from sketchd.sampling.samples import open_kafka, sample_file, sample_topics
from sketchd.sampling.trial import Trial

_EXAMPLES, _UPDATES_SHOWN, _LONGEST = 3, 6, 300
_EPOCH = datetime.fromtimestamp(0, UTC)


def previews(config: Config, paths: Mapping[str, Path]) -> list[dict[str, Any]]:
    """One for each way in which a stream is read. With `paths`, only those streams are shown."""
    for name in paths.keys() - config.streams.keys():
        raise ConfigError(f"--file: no stream {name!r}. {suggest(name, config.streams)}")
    views = sorted({view for spec in config.sketches.values() for view in spec.views})
    inputs, found = {path: Input(path) for path in set(paths.values())}, []
    with ExitStack() as held:
        kafka = None if paths else held.enter_context(open_kafka(config))
        for view in views:
            stream, limit = config.streams[view.stream], config.limits.message_bytes
            if kafka:
                unit, pieces = "", sample_topics(kafka, stream.topics, oldest=_reads_all(stream))
            elif view.stream in paths:
                opened = inputs[paths[view.stream]]
                unit = opened.source(stream).unit
                pieces = sample_file(opened, stream, view.group_by, limit)
            else:
                continue
            found.append(_Preview(config, view, unit).of(Trial.run(config, view, pieces)))
    return found


def as_facts(preview: dict[str, Any]) -> tuple[str, dict[str, str]]:
    facts: dict[str, str] = {}
    for example in preview["examples"]:
        key = "" if example["key"] is None else f"key {example['key']}  "
        outcome = [_update_text(update) for update in example["updates"]]
        if more := example["update_count"] - len(outcome):
            outcome.append(f"and {more:,} more")
        if not outcome:
            outcome = [f"refused: {example['refused']}" if example["refused"] else "no update"]
        lines = [key + example["message"], *(f"→ {line}" for line in outcome)]
        facts[example["place"]] = "\n".join(map(printable, lines))
    reason = f". Most often: {preview['commonest_reason']}" if preview["refused"] else ""
    facts["refused"] = printable(preview["verdict"] + reason)
    if preview["warnings"]:
        facts["warning"] = "\n".join(preview["warnings"])
    groups = f", by {', '.join(preview['group_by'])}" if preview["group_by"] else ""
    return f"{preview['stream']}  a sample of the stream{groups}", facts


class _Preview:
    """`unit` is what a file's offsets count, or "" on Kafka."""

    def __init__(self, config: Config, view: View, unit: str) -> None:
        self._config, self._view, self._unit = config, view, unit
        self._stream = config.streams[view.stream]

    def of(self, trial: Trial) -> dict[str, Any]:
        commonest = trial.commonest()
        examples = list(islice(self._accepted(trial, with_updates=True), _EXAMPLES))
        examples += islice(self._accepted(trial, with_updates=False), 1)
        if commonest:
            examples.append(self._refused(trial, commonest))
        return {
            "stream": self._view.stream,
            "group_by": list(self._view.group_by),
            "messages": trial.messages,
            "updates": trial.updates,
            "refused": trial.refused,
            "refused_share": trial.refused / max(trial.messages, 1),
            "commonest_reason": commonest and commonest.reason,
            "verdict": trial.verdict(),
            "warnings": trial.warnings(),
            "examples": examples,
        }

    def _accepted(self, trial: Trial, *, with_updates: bool) -> Iterator[dict[str, Any]]:
        for piece, records in trial.decoded:
            updates = records.one_by_one()
            refused = np.isin(piece.table[:, OFFSET], [r.offset for r in updates.rejections])
            has_updates = np.isin(np.arange(len(piece)), updates.owners)
            for index in np.flatnonzero(~refused & (has_updates == with_updates)).tolist():
                own = np.flatnonzero(updates.owners == index)
                shown = self._updates(updates[own[:_UPDATES_SHOWN]])
                yield self._example(piece, index) | {"updates": shown, "update_count": len(own)}

    def _refused(self, trial: Trial, rejection: Rejection) -> dict[str, Any]:
        piece = next(p for p, u in trial.decoded if any(r is rejection for r in u.rejections))
        record = (rejection.offset, 0, rejection.value, rejection.key, rejection.headers)
        alone = Messages.of(rejection.partition, 0, 0, [record], piece.format)
        return self._example(alone, 0) | {"refused": rejection.reason}

    def _example(self, piece: Messages, index: int) -> dict[str, Any]:
        offset = int(piece.table[index, OFFSET])
        return {
            "place": f"{self._unit} {offset + 1}" if self._unit else f"{piece.partition}@{offset}",
            "key": self._text(piece, index, is_key=True),
            "message": self._text(piece, index, is_key=False) or "(a tombstone)",
            "updates": [],
            "update_count": 0,
            "refused": None,
        }

    def _text(self, piece: Messages, index: int, *, is_key: bool) -> str | None:
        """A value or a key as JSON if its format can read it, and otherwise as it came."""
        stream = self._stream
        payload = Payload.of(piece, index, is_key)
        if payload.data is None:
            return None
        format = (stream.key_format or "string") if is_key else piece.format or stream.format
        content = content_reader(format, stream, self._config, is_key=is_key)(payload)
        try:
            text = msgspec.json.encode(content, enc_hook=_plain).decode()
        except (OverflowError, RecursionError, TypeError, ValueError):
            content = None
        is_json = format == "json" and b'"payload"' not in payload.data
        if content is None or is_json or format in ("csv", "string"):
            text = payload.data[: 4 * _LONGEST].decode(errors="backslashreplace") or '""'
        return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"

    def _updates(self, updates: Updates) -> list[dict[str, Any]]:
        batch, columns = updates.batch, dict[str, list[Any]]()
        if self._stream.shape is Shape.VECTOR:
            columns["key"] = batch.rows.names()
        else:
            columns |= {"row": batch.rows.names(), "col": batch.cols.names()}
        columns["value"] = batch.values.tolist()
        if updates.groups is not None:
            columns["group"] = updates.groups.names()
        if updates.times is not None:
            moments = (_EPOCH + timedelta(milliseconds=ms) for ms in updates.times.tolist())
            columns["time"] = [moment.isoformat(timespec="milliseconds") for moment in moments]
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _reads_all(stream: Stream) -> bool:
    return stream.start == "earliest"


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else str(value)


def _update_text(update: dict[str, Any]) -> str:
    entry = ", ".join(
        f"{part} {update[part]!r}" for part in ("key", "row", "col") if part in update
    )
    group = f" in group {update['group']!r}" if "group" in update else ""
    time = f" at {update['time']}" if "time" in update else ""
    return f"add {update['value']:.15g} to {entry}{group}{time}"
