"""Asks DuckDB what a query's names and types are, without running it."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import duckdb

from sketchd.decode.sql.database import Connection, connect, explain, quoted
from sketchd.decode.sql.functions import CLOCK_KEYWORDS, KEYWORDS, not_fixed
from sketchd.decode.sql.syntax import (
    Node,
    arguments,
    contains,
    expression,
    flattened,
    function_name,
    substitute,
    to_sql,
    walk,
)
from sketchd.errors import ConfigError, suggest

_MAX_LIST_DEPTH = 8


def describe(query: Node, types: Mapping[str, str], known: Sequence[str]) -> list[tuple[str, Any]]:
    """The name and type of each output column. Also notes each UNNEST's `list_depth`.

    `known` are the names to suggest for an unknown column.
    """

    def prepare(connection: Connection) -> None:
        nulls = ", ".join(f"NULL::{type} AS {quoted(name)}" for name, type in types.items())
        connection.execute(f"CREATE VIEW messages AS SELECT {nulls or 'NULL'}")
        # An unknown column named `user` or `current_date` would become a call. Make that fail.
        for function in KEYWORDS.values():
            connection.execute(f"CREATE MACRO {quoted(function)}(unused) AS NULL")

    with connect(prepare) as connection:
        try:
            relation = connection.sql(to_sql(query))
            columns = list(zip(relation.columns, relation.types, strict=True))
        except duckdb.Error as error:
            raise _worded(explain(error), known) from None
        for node in list(walk(query)):
            if function_name(node) == "unnest":
                node["list_depth"] = _list_depth(connection, query, node)
    _refuse_whole_rows(query, types)
    return columns


def names_in(query: Node) -> set[str]:
    """Every name in the query that may be a column's."""
    keys = ("column_names", "using_columns")
    return {name for node in walk(query) for key in keys for name in node.get(key, ())}


def has_star(query: Node) -> bool:
    """Whether the query may read columns of `messages` without naming them."""
    return any(
        node.get("ref_type") == "NATURAL"
        or node.get("type") == "PIVOT"
        or (node.get("type") == "BASE_TABLE" and node["column_name_alias"])
        or (
            node.get("type") == "SELECT_NODE"
            and contains(node["select_list"], "STAR")
            and any(table.get("type") == "BASE_TABLE" for table in walk(node["from_table"]))
        )
        for node in walk(query)
    )


def refuse_clock_keywords(query: Node) -> None:
    """For a query whose columns are not known yet, so that `describe` cannot tell."""
    for node in walk(query):
        if (name := ".".join(node.get("column_names", ())).lower()) in CLOCK_KEYWORDS:
            raise not_fixed(name)


def _worded(said: str, known: Sequence[str]) -> ConfigError:
    missing = re.search(r'Referenced (?:column|table) "([^"]+)"', said)
    name = missing[1] if missing else ""
    for keyword, function in KEYWORDS.items():
        if re.match(rf'Macro "?{function}"?\(', said):
            if keyword in CLOCK_KEYWORDS:
                return not_fixed(keyword)
            name = keyword
    if name and name not in known:
        hint = "The query sees only the fields that `fields` or the schema declares."
        return ConfigError(f"unknown column {name!r}. {suggest(name, known)} {hint}")
    return ConfigError(said)


def _list_depth(connection: Connection, query: Node, call: Node) -> int:
    """How many levels of lists an UNNEST opens: none for a struct, and several if recursive."""
    items = arguments(call)[0]
    original, most = deepcopy(items), _MAX_LIST_DEPTH if len(call["arguments"]) > 1 else 1
    try:
        for depth in range(most):
            probe = f"CASE WHEN len({flattened(depth + 1)}) > 0 THEN $it END"
            substitute(items, expression(probe, it=original))
            try:
                connection.sql(to_sql(query)).columns  # noqa: B018
            except duckdb.Error:
                return depth
        return most
    finally:
        substitute(items, original)


def _refuse_whole_rows(query: Node, types: Mapping[str, str]) -> None:
    """A table's name gives its row as a struct, which would expose the column that tracing adds."""
    tables, columns = set(), {name.lower() for name in types}
    for node in walk(query):
        if node.get("type") in ("BASE_TABLE", "SUBQUERY") and "class" not in node:
            if any(inner.get("type") == "BASE_TABLE" for inner in walk(node)):
                tables.add((node["alias"] or node.get("table_name", "")).lower())
        elif "class" in node:
            columns.add(node["alias"].lower())
        columns.update(n.lower() for k in ("column_name_alias", "aliases") for n in node.get(k, ()))
    for node in walk(query):
        if (name := ".".join(node.get("column_names", ["."])).lower()) in tables - columns:
            raise ConfigError(f"{name!r} is a table, not a value. Name its columns")
