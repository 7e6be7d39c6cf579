"""DuckDB's syntax tree, as `json_serialize_sql` gives it."""

import json
from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from typing import Any

from sketchd.decode.sql.database import fetch
from sketchd.errors import ConfigError

Node = dict[str, Any]
#: A column added to each relation that derives from `messages`: the input row behind each row.
RECORD = "#record"
_SCHEMAS = ("main", "system", "pg_catalog")


def parse(text: str) -> Node:
    """The tree of one SELECT statement."""
    result = json.loads(fetch("SELECT json_serialize_sql(?)", [text])[0][0])
    if result["error"] and result["error_type"] == "parser":
        raise ConfigError(result["error_message"].partition("\n")[0])
    if result["error"]:
        raise ConfigError("it must be one SELECT statement that reads the table `messages`")
    if len(result["statements"]) != 1:
        raise ConfigError("it must be exactly one statement; combine SELECTs with UNION ALL")
    query: Node = result["statements"][0]["node"]
    for node in list(walk(query)):
        if node.get("class") == "FUNCTION":
            _unchain(node)
    return query


def to_sql(query: Node) -> str:
    document = {"error": False, "statements": [{"node": query, "named_param_map": []}]}
    return str(fetch("SELECT json_deserialize_sql(?)", [json.dumps(document)])[0][0])


def text_of(node: Node) -> str:
    return to_sql(select("SELECT $it", it={**node, "alias": ""})).removeprefix("SELECT ")


def select(template: str, **parts: Node | str | float) -> Node:
    """A query's tree, with an expression or a constant in place of each $name."""
    query = deepcopy(_template(template))
    for hole in [node for node in walk(query) if node.get("class") == "PARAMETER"]:
        part = parts[hole["identifier"]]
        if not isinstance(part, dict):
            literal = "'" + part.replace("'", "''") + "'" if isinstance(part, str) else part
            part = _template(f"SELECT {literal}")["select_list"][0]
        substitute(hole, deepcopy(part))
    return query


def expression(template: str, **parts: Node | str | float) -> Node:
    node: Node = select(f"SELECT {template}", **parts)["select_list"][0]
    return node


def flattened(depth: int) -> str:
    """A template for the items of $it, a list that is nested so many levels deep."""
    return f"{'flatten(' * (depth - 1)}$it{')' * (depth - 1)}"


def substitute(node: Node, other: Node) -> None:
    """Turn a node into another, in place. It keeps its alias."""
    content = {**other, "alias": node.get("alias", "")}
    node.clear()
    node.update(content)


def walk(tree: Any) -> Iterator[Node]:
    """Every node, parents first."""
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from walk(child)


def operands(node: Any) -> Iterator[Node]:
    """The expressions directly within a node, but not those of a subquery or of a type."""
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        if key in ("subquery", "type_expr") or not isinstance(child, dict | list):
            continue
        if isinstance(child, dict) and "class" in child:
            yield child
        else:
            yield from operands(child)


def contains(tree: Any, *classes: str) -> bool:
    return any(node.get("class") in classes for node in walk(tree))


def function_name(node: Node) -> str:
    return str(node["function_name"]).lower() if node.get("class") == "FUNCTION" else ""


def arguments(call: Node) -> list[Node]:
    return [argument["expression"] for argument in call["arguments"]]


@cache
def _template(text: str) -> Node:
    return parse(text)


def _unchain(call: Node) -> None:
    """Write x.lower() as lower(x), so that a call's arguments are all in one place."""
    *prefix, name = call["qualified_name"]["path"]
    if not all(part.lower() in _SCHEMAS for part in prefix):
        receiver = {**expression("x"), "column_names": prefix}
        call["arguments"].insert(0, {"name": "", "expression": receiver})
        call.update(schema="", catalog="", qualified_name={"path": [name]})
