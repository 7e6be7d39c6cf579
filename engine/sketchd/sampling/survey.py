"""Turns a sample into records, and notes the settings that were needed to read it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY, MESSAGE_VALUE, PRIMITIVE_FORMATS, is_metadata
from sketchd.errors import InputError
from sketchd.files.blocks import STRAY_BYTE, Block, Fault, blocks, take
from sketchd.files.fields import fold
from sketchd.files.header import cells_of
from sketchd.files.numerals import readings
from sketchd.files.reading import Input
from sketchd.files.text import Layout, open_text
from sketchd.log import Messages
from sketchd.sampling.formats import content_reader, detect_format, payloads
from sketchd.sampling.samples import sample_file
from sketchd.sampling.tables import Table, decimal_mark, guess_table
from sketchd.sampling.toml_text import Setting

_MOST_RECORDS, _MOST_COLUMNS = 20_000, 300
#: A little more than a sample can hold.
_HEAD_BYTES = 10 * 2**20
_FORMAT_NAMES = {"json": "JSON", "csv": "CSV", "avro": "Avro", "protobuf": "Protobuf"}


@dataclass
class Survey:
    """What a sample holds. A message's key is the field `@key` of each of its records."""

    #: Such as "JSON", for a person.
    kind: str
    #: The stream's settings that say how to read a message.
    settings: list[Setting] = field(default_factory=list)
    records: list[dict[Any, Any]] = field(default_factory=list)
    #: The partition of each record, since order holds only within one.
    partitions: list[Any] = field(default_factory=list)
    key_format: str | None = None
    is_cdc: bool = False
    #: The settings that name a matrix file's entries, which have no fields to choose from.
    entries: list[Setting] = field(default_factory=list)

    def stream(self, **more: Any) -> Stream:
        return Stream(topic="sample", **{s.key: s.value for s in self.settings}, **more)


def survey_topic(pieces: list[Messages], config: Config, given: list[Setting]) -> Survey:
    """`given` are settings for the format, from a stream that already reads the topic."""
    survey, values = Survey("", list(given)), payloads(pieces)
    stream, table = survey.stream(), None
    if stream.schema_file:
        stream = stream.model_copy(update={"schema_file": config.path.parent / stream.schema_file})
    format = stream.format if given else detect_format(values, stream, config)
    if format == "string":
        text = b"".join(p.data.strip(b"\r\n") + b"\n" for p in values[:200] if p.data)
        table = guess_table(Block(0, text.count(b"\n"), text))
    if table and table.delimiter != " ":
        format, survey.settings = "csv", [Setting("format", "csv"), *_table_settings(table, True)]
        stream = survey.stream()
    elif format != "json" and not given:
        survey.settings.append(Setting("format", format))
    survey.kind = _FORMAT_NAMES.get(format, format)
    if format in PRIMITIVE_FORMATS:
        survey.kind = f"bare {format} values"
    contents = list(map(content_reader(format, stream, config), values))
    _add_records(survey, pieces, contents, _keys(survey, pieces, config))
    if table and format == "csv":
        _settle_numbers(survey, table, must_state=True)
    return survey


def survey_file(opened: Input, config: Config) -> Survey:
    survey, table, names = Survey("Parquet"), None, list[str]()
    if opened.is_parquet:
        from sketchd.files.parquet import schemas

        names = _usable([n for each in schemas(opened.files) for n in each.names], may_repeat=True)
    else:
        try:
            table, names = _survey_text(survey, opened)
        except Fault as fault:
            raise InputError(f"{opened.path}{fault}") from None
    wanted = {"key": names, "value": 1, "defaults": dict.fromkeys(names, "")} if names else {}
    stream = survey.stream(**wanted, **{s.key: s.value for s in survey.entries})
    pieces = sample_file(opened, stream, (), config.limits.message_bytes)
    format = pieces[0].format if pieces else None
    contents = list(map(content_reader(format or "json", stream, config), payloads(pieces)))
    _add_records(survey, pieces, contents, [None] * len(contents))
    if table:
        _settle_numbers(survey, table, must_state=False)
    return survey


def _survey_text(survey: Survey, opened: Input) -> tuple[Table | None, list[str]]:
    """The table, if the file is one, and the fields to read from it."""
    [file] = opened.files
    layout, text = open_text(file, file.size(), survey.stream())
    head = take(text, _HEAD_BYTES).decode(errors="surrogateescape")
    # Where other letters are good UTF-8, stray bytes are damage and not a code page.
    if STRAY_BYTE.search(head) and STRAY_BYTE.sub("", head).isascii():
        why = "a guess, since the file is not UTF-8; check the accented letters above"
        survey.settings.append(Setting("encoding", "cp1252", why))
    if layout in (Layout.JSON_LINES, Layout.JSON_ARRAY):
        survey.kind = "JSON"
        return None, []
    if layout is not Layout.TABLE:
        survey.kind = "Matrix Market" if layout is Layout.MATRIX_MARKET else "a bag of words"
        survey.entries = [Setting(name, name) for name in ("row", "col", "value")]
        return None, []
    top = next(blocks(file.text(file.size(), survey.stream().encoding))).complete()
    table = guess_table(top)
    if not table and re.search(r"\.[ct]sv(\.gz)?$", opened.path.name, re.IGNORECASE):
        table = Table(",", [next(filter(None, map(str.strip, top.lines()))).strip('"')], True)
    if not table:
        survey.kind = "lines of text"
        survey.settings.append(Setting("format", "string", "each line is one value"))
        return None, [MESSAGE_VALUE]
    survey.kind = "a table"
    if not table.has_header:
        survey.settings += _table_settings(table, False)
    damaged = set[str]()
    if not survey.stream().encoding:
        for line in filter(STRAY_BYTE.search, head.split("\n")):
            cells = zip(table.names, cells_of(line, table.delimiter), strict=False)
            damaged.update(name for name, cell in cells if STRAY_BYTE.search(cell))
    if not (names := [n for n in _usable(table.names, may_repeat=False) if n not in damaged]):
        raise Fault(None, "no column has a name of its own; give each one a different name")
    return table, names


def _table_settings(table: Table, on_kafka: bool) -> list[Setting]:
    why = "" if table.has_header else "the data has no header; give the columns better names"
    names = [name or f"column{at + 1}" for at, name in enumerate(table.names)]
    delimiter = [Setting("delimiter", table.delimiter)] if table.delimiter != "," else []
    return [Setting("header", names if on_kafka else table.names, why), *delimiter]


def _usable(names: list[str], *, may_repeat: bool) -> list[str]:
    folded = [fold(name) for name in (dict.fromkeys(names) if may_repeat else names)]
    return [
        name
        for name in list(dict.fromkeys(names))[:_MOST_COLUMNS]
        if name
        and not is_metadata(name)
        and name != MESSAGE_VALUE
        and folded.count(fold(name)) == 1
    ]


def _keys(survey: Survey, pieces: list[Messages], config: Config) -> list[Any]:
    keys, stream = payloads(pieces, of_keys=True), Survey("").stream()
    try:
        survey.key_format = detect_format(keys, stream, config)
    except InputError:  # Keys that are absent or cannot be read are just not offered.
        return [None] * len(keys)
    return list(map(content_reader(survey.key_format, stream, config, is_key=True), keys))


def _add_records(
    survey: Survey, pieces: list[Messages], contents: list[Any], keys: list[Any]
) -> None:
    partitions = [piece.partition for piece in pieces for _ in range(len(piece))]
    share = max(_MOST_RECORDS // max(len(contents), 1), 1)
    found = [
        (record if isinstance(record, dict) else {MESSAGE_VALUE: record}, key, partition)
        for content, key, partition in zip(contents, keys, partitions, strict=True)
        for record in (content[:share] if isinstance(content, list) else [content])
        if record is not None
    ]
    survey.is_cdc = 2 * sum(_is_change_event(record) for record, _, _ in found) > len(found)
    for record, key, partition in found:
        if isinstance(row := record.get("after") if survey.is_cdc else record, dict):
            own = {k: v for k, v in row.items() if isinstance(k, str) and not is_metadata(k)}
            survey.records.append(own if key is None else {**own, MESSAGE_KEY: key})
            survey.partitions.append(partition)
    if not survey.records:
        raise InputError(f"no record could be read as {survey.kind}; check that it holds data")


def _is_change_event(record: dict[Any, Any]) -> bool:
    has_image = "before" in record or "after" in record
    return has_image and record.get("op") in ("c", "r", "u", "d", "t")


def _settle_numbers(survey: Survey, table: Table, *, must_state: bool) -> None:
    """Rewrite the cells that are numbers in plain form. Only a file's reader finds the mark."""
    cells = {c for record in survey.records for c in record.values() if isinstance(c, str)}
    mark, is_guess = decimal_mark(cells, table.delimiter)
    if is_guess or (must_state and mark == ","):
        why = f"a guess: 1{mark}234 is then about one, not a thousand" if is_guess else ""
        survey.settings.append(Setting("decimal", mark, why))
    plain = {c: number for c in cells if not c.isdigit() and (number := readings(c)[mark == ","])}
    for record in survey.records:
        record.update({k: plain[c] for k, c in record.items() if isinstance(c, str) and c in plain})


def stream_name(source: str | Path) -> str:
    """A name that needs no quotes, from a topic's last part or a file's stem."""
    if isinstance(source, Path):
        fixed = [part for part in source.absolute().parts if not re.search(r"[*?[=]", part)]
        source = fixed[-1].lstrip(".").partition(".")[0]
    else:
        parts = [part for part in source.split(".") if not re.fullmatch(r"v?\d*", part)]
        source = parts[-1] if parts else source
    return re.sub(r"[^A-Za-z0-9_-]+", "_", source)[:60].strip("_-") or "data"
