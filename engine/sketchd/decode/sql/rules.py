"""Refuses the clauses and expressions by which a message's rows could depend on anything else."""

from copy import deepcopy

from sketchd.decode.sql.functions import across_messages, check_call, not_fixed
from sketchd.decode.sql.syntax import Node, function_name, parse, walk
from sketchd.decode.sql.tracing import Tracer
from sketchd.errors import ConfigError

_TABLE_FUNCTIONS = ("unnest", "range", "generate_series", "json_each", "json_tree")
_ADDS_UP = "Remove it: the sketch adds the rows up itself, and a sketch's `group_by` splits them"


def checked_query(text: str) -> Node:
    """The query's tree, if its form is allowed. Its names and types are not checked here."""
    query = parse(text)
    nodes = list(walk(query))
    for node in nodes:
        _check_expression(node) if "class" in node else _check_clauses(node)
    in_from = [node["function"] for node in nodes if node.get("type") == "TABLE_FUNCTION"]
    for node in reversed(nodes):  # Arguments first, since expanding a macro copies them.
        if function_name(node) and not any(node is call for call in in_from):
            check_call(node)
    # Only for its errors: the rewrite refuses other tables, and joins between messages.
    Tracer(parse("SELECT 1")).rewrite(deepcopy(query))
    return query


def _check_clauses(node: Node) -> None:
    kind = node.get("type")
    if node.get("sample"):
        raise across_messages("sampling", "To keep a fixed tenth, filter on hash(id) % 10 = 0")
    if node.get("qualify"):
        raise across_messages("QUALIFY, like any window function,", "Filter with WHERE")
    groups_all = node.get("aggregate_handling") == "FORCE_AGGREGATES"
    if groups_all or node.get("group_sets") or node.get("group_expressions") or node.get("having"):
        raise across_messages("an aggregate with GROUP BY or HAVING", _ADDS_UP)
    if kind == "DISTINCT_MODIFIER":
        raise across_messages("DISTINCT", "Within a message, use list_distinct")
    if kind in ("LIMIT_MODIFIER", "LIMIT_PERCENT_MODIFIER"):
        raise across_messages("LIMIT or OFFSET", "Within a message, slice the list: items[1:3]")
    if kind == "RECURSIVE_CTE_NODE":
        raise ConfigError("a recursive query may never end. Use UNNEST or a list function")
    if kind == "SET_OPERATION_NODE":
        operation = node["setop_type"].removesuffix("_BY_NAME")
        if operation != "UNION" or not node["setop_all"]:
            raise across_messages(operation, "Only UNION ALL keeps each row as it is")
    if kind == "PIVOT" and node["aggregates"]:
        raise across_messages("PIVOT, which aggregates,", _ADDS_UP)
    if kind == "TABLE_FUNCTION" and function_name(node["function"]) not in _TABLE_FUNCTIONS:
        raise ConfigError(
            f"the table function {function_name(node['function'])}() is not allowed: a query "
            f"reaches nothing outside its message. It may use {', '.join(_TABLE_FUNCTIONS)}"
        )


def _check_expression(node: Node) -> None:
    if node["class"] == "WINDOW":
        raise across_messages(
            f"the window function {node['function_name']}()",
            "To number a list's items, use UNNEST(...) WITH ORDINALITY",
        )
    if node["class"] in ("PARAMETER", "POSITIONAL_REFERENCE"):
        raise ConfigError("parameters and #positions are not supported. Name the column")
    # Converting a time of day between zones uses today's offset.
    if node.get("type_name", "").upper() in ("TIMETZ", "TIME WITH TIME ZONE"):
        raise not_fixed("the offset of a TIMETZ")
