"""Writes the `fields` and `sql` that give a row for each item of a list or a map."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from sketchd.sampling.profile import Field, Path
from sketchd.sampling.toml_text import Setting


def selectable(fields: Sequence[Field], path: Path) -> list[Field]:
    """The single values that one query can declare, beside the list at `path`.

    SQL takes names that differ by case for one, and gives each name one type.
    """
    kept, spellings = [], dict[tuple[Any, ...], Any]()
    spellings[False, ".".join(map(str, path)).lower()] = None
    for field in fields:
        if field.is_list or not all(isinstance(part, str) for part in field.path):
            continue
        parts = tuple(map(str, field.path)) if field.in_item else (field.name,)
        uses = {
            (field.in_item, *map(str.lower, parts[:size])): (parts[:size], size == len(parts))
            for size in range(1, len(parts) + 1)
        }
        if all(spellings.get(name, use) == use for name, use in uses.items()):
            spellings |= uses
            kept.append(field)
    return kept


class Unnesting:
    """A query for some fields of the items at `path` and of the records that hold them."""

    def __init__(self, path: Path, is_map: bool, fields: Sequence[Field]) -> None:
        self._path, self._is_map = path, is_map
        self._names: dict[Field, str] = {}
        for field in dict.fromkeys(fields):
            last = next(part for part in reversed(field.path) if isinstance(part, str))
            name = re.sub(r"\W+", "_", last).strip("_") or "field"
            while name.lower() in map(str.lower, self._names.values()):
                name += "_"
            self._names[field] = name

    def name(self, field: Field) -> str:
        """The query's column for a field."""
        return self._names[field]

    def settings(self, numbers: Sequence[Field]) -> list[Setting]:
        """`numbers` are the fields to read as numbers. Keys and times are read as they come."""
        types = {f: "DOUBLE" if f in numbers else _type(f) for f in self._names}
        members: dict[Any, Any] = {}
        for field in (field for field in types if field.in_item):
            inner = members
            for part in field.path[:-1]:
                inner = inner.setdefault(part, {})
            inner[field.path[-1]] = types[field]
        source = ".".join(map(str, self._path))
        declared = {field.name: type_ for field, type_ in types.items() if not field.in_item}
        declared[source] = "MAP(VARCHAR, DOUBLE)" if self._is_map else f"{_struct(members)}[]"
        item = "item"
        while item in map(str.lower, declared):
            item += "_"
        items = f"map_entries({_quoted(source)})" if self._is_map else _quoted(source)
        columns = []
        for field, name in self._names.items():
            parts = [item, *map(str, field.path)] if field.in_item else [field.name]
            selected = ".".join(map(_quoted, parts))
            columns.append(selected if parts[-1] == name else f"{selected} AS {_quoted(name)}")
        sql = f"SELECT {', '.join(columns)} FROM messages, UNNEST({items}) AS t({item})"
        why = f"one row for each entry in `{source}`; the keys below name the query's columns"
        return [Setting("fields", declared), Setting("sql", sql, why)]


def _type(field: Field) -> str:
    if field.numbers and not any(isinstance(value, str) for value in field.present):
        return "BIGINT" if field.is_whole and max(map(abs, field.numbers)) < 2**63 else "DOUBLE"
    return "VARCHAR"


def _struct(members: dict[str, Any]) -> str:
    parts = (f"{_quoted(k)} {v if isinstance(v, str) else _struct(v)}" for k, v in members.items())
    return f"STRUCT({', '.join(parts)})"


def _quoted(name: str) -> str:
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and name.lower() not in _reserved_words():
        return name
    return '"{}"'.format(name.replace('"', '""'))


@cache
def _reserved_words() -> set[str]:
    import duckdb

    query = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    with duckdb.connect() as connection:
        return {word for (word,) in connection.sql(query).fetchall()}
