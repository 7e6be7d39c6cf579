"""Which functions a query may call: those whose result is fixed by their arguments."""

from collections import defaultdict
from copy import deepcopy
from functools import cache
from typing import NamedTuple

from sketchd.decode.sql.database import fetch
from sketchd.decode.sql.syntax import Node, arguments, function_name, parse, substitute, walk
from sketchd.errors import ConfigError, suggest

CLOCK_KEYWORDS = {
    "current_date": "current_date",
    "current_time": "get_current_time",
    "current_timestamp": "get_current_timestamp",
    "localtime": "current_localtime",
    "localtimestamp": "current_localtimestamp",
}
_SESSION = ("current_catalog", "current_role", "current_schema", "current_user", "session_user")
#: Words that SQL takes for a call if no column has the name, and the function that each calls.
KEYWORDS = CLOCK_KEYWORDS | {name: name for name in (*_SESSION, "user")}
# DuckDB's catalog marks these as varying because they read the time zone, which is fixed here.
_READ_THE_ZONE = {
    "+", "-", "age", "century", "date_diff", "date_part", "date_sub", "date_trunc", "datediff",
    "datepart", "datesub", "datetrunc", "day", "dayname", "dayofmonth", "dayofweek", "dayofyear",
    "decade", "era", "generate_series", "hour", "isodow", "isoyear", "julian", "last_day",
    "make_timestamptz", "microsecond", "millennium", "millisecond", "minute", "month", "monthname",
    "quarter", "range", "second", "strftime", "time_bucket", "timezone", "timezone_hour",
    "timezone_minute", "week", "weekday", "weekofyear", "year", "yearweek",
}  # fmt: skip
# The catalog marks these as consistent, but they describe the database or the machine.
_READ_THE_SYSTEM = {
    "getenv", "index_key", "json_deserialize_sql", "json_serialize_plan", "json_serialize_sql",
    "path_join", "version", *KEYWORDS,
}  # fmt: skip
_RUN_AN_AGGREGATE = {"aggregate", "array_aggr", "array_aggregate", "list_aggr", "list_aggregate"}
# The rewriting must see these, so a macro that calls one is replaced with its definition.
_REWRITTEN = {"error", "unnest"}


class _Overload(NamedTuple):
    kind: str
    stability: str | None
    parameters: list[str]
    definition: str | None


def not_fixed(name: str) -> ConfigError:
    return ConfigError(
        f"{name} is not determined by the message, so a replay would give other updates. "
        "Use a field of the message instead"
    )


def across_messages(what: str, fix: str) -> ConfigError:
    return ConfigError(
        f"{what} would make one message's updates depend on other messages, which breaks replay, "
        f"deletions and scale-out. {fix}"
    )


def check_call(call: Node, written: str = "") -> None:
    """Refuse a call that may not be made. `written` is the macro that hides it, if any."""
    name, count = function_name(call), len(call["arguments"])
    written = written or f"{name.removesuffix('_star')}()"
    if name in _READ_THE_SYSTEM or name.startswith("__") or (name == "age" and count == 1):
        raise not_fixed(written)
    if name in _REWRITTEN or name == "unlist":
        call["function_name"] = name = name.replace("unlist", "unnest")
        call["qualified_name"] = {"path": [name]}
        return
    if name in _RUN_AN_AGGREGATE and "reservoir" in str(arguments(call)[1:2]).lower():
        raise not_fixed("reservoir_quantile")
    if name not in _catalog():
        raise ConfigError(f"unknown function {name!r}. {suggest(name, _catalog()):.60}")
    for overload in _catalog()[name]:
        if overload.kind in ("aggregate", "window"):
            raise across_messages(
                f"the aggregate {written}",
                "The sketch adds the rows up itself. Within a message, use a list function such "
                "as list_sum",
            )
        is_fixed = overload.stability == "CONSISTENT" or name in _READ_THE_ZONE
        if overload.kind == "scalar" and not is_fixed:
            raise not_fixed(written)
    macros = [overload for overload in _catalog()[name] if overload.kind == "macro"]
    # With optional parameters, no overload may match the argument count. Then check them all.
    for macro in [macro for macro in macros if len(macro.parameters) == count][:1] or macros:
        _check_macro(call, macro, written)


def _check_macro(call: Node, macro: _Overload, written: str) -> None:
    body = parse(f"SELECT {macro.definition}")["select_list"][0]
    if any(node.get("type") in ("BASE_TABLE", "TABLE_FUNCTION") for node in walk(body)):
        raise not_fixed(written)
    calls = [node for node in walk(body) if function_name(node)]
    for inner in calls:
        if function_name(inner) == function_name(call):  # It wraps a built-in of its own name.
            raise not_fixed(written)
        check_call(inner, written)
    if any(node.get("column_names", [""])[0].lower() in KEYWORDS for node in walk(body)):
        raise not_fixed(written)
    is_expanded = any(function_name(node) in _REWRITTEN for node in walk(body))
    if is_expanded and len(macro.parameters) == len(call["arguments"]):
        given = dict(zip(macro.parameters, arguments(call), strict=True))
        for use in [node for node in walk(body) if node.get("column_names", [""])[0] in given]:
            substitute(use, deepcopy(given[use["column_names"][0]]))
        substitute(call, body)


@cache
def _catalog() -> dict[str, list[_Overload]]:
    overloads = defaultdict(list)
    for name, *overload in fetch(
        "SELECT lower(function_name), function_type, stability, parameters, macro_definition "
        "FROM duckdb_functions() WHERE schema_name = 'main' "
        "AND function_type IN ('scalar', 'macro', 'aggregate', 'window')"
    ):
        overloads[name].append(_Overload(*overload))
    return dict(overloads)
