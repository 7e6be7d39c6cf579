"""Rewrites a query so that each row carries the record that it came from, as a last column."""

import re
from copy import deepcopy
from typing import NamedTuple

from sketchd.decode.sql.functions import across_messages
from sketchd.decode.sql.guards import Guards, Scope
from sketchd.decode.sql.limits import Size
from sketchd.decode.sql.syntax import (
    RECORD,
    Node,
    arguments,
    contains,
    expression,
    function_name,
    operands,
    select,
    substitute,
    walk,
)
from sketchd.errors import ConfigError

_WITHIN = "Read `messages` once, and reach into a message with UNNEST or a list function"
#: The joins that keep each row tied to one message, by the side on which the messages are.
_JOINS = {"left": ("INNER", "LEFT", "SEMI", "ANTI"), "right": ("INNER", "RIGHT")}


class Relation(NamedTuple):
    """`traced` says whether its rows come from messages; `name` is then what they go by."""

    traced: bool
    rows: Size = Size()
    name: str = ""


class Tracer:
    """`source` is the query that stands in for the table `messages`."""

    def __init__(self, source: Node, is_optimistic: bool = False) -> None:
        self._source = source
        self._named: dict[str, Relation] = {}
        self._columns: set[str] = set()
        self.guards = Guards(self._subquery, is_optimistic)

    def rewrite(self, query: Node) -> Size:
        """Rewrite a query in place. Returns a bound on its rows for each record."""
        self._columns = {name.lower() for n in walk(query) for name in n.get("column_names", ())}
        result = self._query(query, Scope(False))
        if not result.traced:
            raise ConfigError("it must read the table `messages`")
        return result.rows

    def _query(self, query: Node, scope: Scope) -> Relation:
        outer_names = dict(self._named)
        query["modifiers"] = []  # Only ORDER BY can be left, which means nothing to a sketch.
        for entry in query["cte_map"]["map"]:
            entry["value"]["materialized"] = "CTE_MATERIALIZE_NEVER"
            self._named[entry["key"].lower()] = self._query(entry["value"]["query_node"], scope)
        if query["type"] == "SELECT_NODE":
            result = self._select(query, scope)
        elif query["type"] == "SET_OPERATION_NODE":
            result = self._union(query, scope)
        else:
            raise ConfigError("it must be one SELECT statement that reads the table `messages`")
        self._named = outer_names
        self.guards.bounds.limit(scope.rows * result.rows)
        return result

    def _select(self, query: Node, scope: Scope) -> Relation:
        source = self._table(query["from_table"], scope)
        scope = Scope(scope.has_record or source.traced, scope.rows * source.rows)
        items = query["select_list"]
        if query["where_clause"]:
            self.guards.condition(query["where_clause"], scope)
        if source.traced:
            _hide_record(items, source.name)
        unnested = self.guards.unnests(items, scope)
        for item in items:
            self.guards.value(item, scope.times(unnested))
        if source.traced:
            items.append(expression(f'"{RECORD}"'))
        return Relation(source.traced, source.rows * unnested)

    def _union(self, query: Node, scope: Scope) -> Relation:
        first, *others = (self._query(child, scope) for child in query["children"])
        if any(other.traced != first.traced for other in others):
            raise ConfigError("each side of UNION ALL must read `messages`: a row needs a message")
        if first.traced and query["setop_type"] == "UNION_BY_NAME":
            reordered = select(f'SELECT * EXCLUDE ("{RECORD}"), "{RECORD}" FROM (SELECT 1)')
            reordered["from_table"]["subquery"]["node"] = dict(query)
            query.clear()
            query.update(reordered)
        return Relation(first.traced, sum((other.rows for other in others), first.rows))

    def _subquery(self, query: Node, scope: Scope) -> None:
        if self._query(query, scope).traced:
            raise across_messages("a subquery that reads `messages`, like a join,", _WITHIN)

    def _table(self, table: Node, scope: Scope) -> Relation:
        match table["type"]:
            case "BASE_TABLE":
                return self._by_name(table)
            case "SUBQUERY":
                inner = self._query(table["subquery"]["node"], scope)
                return inner._replace(name=table["alias"])
            case "JOIN":
                return self._join(table, scope)
            case "TABLE_FUNCTION":
                return self._function(table, scope)
            case "PIVOT":
                source = self._table(table["source"], scope)
                for value in operands(table["pivots"]):
                    if source.traced:
                        _hide_record([value], source.name)
                    self.guards.sizes(value, Scope(source.traced, scope.rows * source.rows))
                return source._replace(name=table["alias"])
            case "EXPRESSION_LIST" | "EMPTY":
                for value in operands(table):
                    self.guards.value(value, scope)
                return Relation(False)
        raise ConfigError("it must be one SELECT statement that reads the table `messages`")

    def _by_name(self, table: Node) -> Relation:
        name = ".".join(table["qualified_name"]["path"])
        alias = table["alias"] or name
        if name.lower() in self._named:
            return self._named[name.lower()]._replace(name=alias)
        if name.lower() != "messages":
            raise ConfigError(
                f"unknown table {name!r}. A query reads the table `messages`, and no file"
            )
        _replace_with(table, deepcopy(self._source), alias)
        return Relation(True, name=alias)

    def _join(self, join: Node, scope: Scope) -> Relation:
        if _is_optional_unnest(join):
            # As a join, it would copy each row's other lists into a hash table.
            join.update(join_type="INNER", ref_type="CROSS", condition=None)
            join["right"]["keeps_empty"] = True
        left = self._table(join["left"], scope)
        scope = Scope(scope.has_record or left.traced, scope.rows * left.rows)
        right = self._table(join["right"], scope)
        if left.traced and right.traced:
            raise across_messages("a join between messages", _WITHIN)
        traced = left.traced or right.traced
        is_plain = join["ref_type"] in ("REGULAR", "CROSS", "NATURAL")
        is_lookup = is_plain or (join["ref_type"] == "ASOF" and left.traced)
        allowed = _JOINS["left" if left.traced else "right"]
        if traced and not (is_lookup and join["join_type"] in allowed):
            raise across_messages(
                f"this {join['join_type'] if is_plain else join['ref_type']} join",
                "Put `messages` first, and use JOIN or LEFT JOIN",
            )
        scope = Scope(scope.has_record or traced, scope.rows * right.rows)
        if join["condition"] and is_plain and _computes(join["condition"]):
            self.guards.condition(join["condition"], scope)
        elif join["condition"]:
            for side in operands(join["condition"]):
                self.guards.sizes(side, scope)
        self.guards.bounds.limit(scope.rows)
        return Relation(traced, left.rows * right.rows, (left if left.traced else right).name)

    def _function(self, table: Node, scope: Scope) -> Relation:
        call = table["function"]
        name = function_name(call)
        if name.startswith("json_"):
            for argument in arguments(call):
                self.guards.value(argument, scope)
            document = arguments(call)[0]
            # No entry of a JSON document lacks a comma or a bracket before it.
            entries = expression("len(regexp_extract_all($it, '[,[{]'))", it=document)
            return Relation(False, self.guards.limit(document, entries, scope))
        # In a select list, DuckDB unnests as the rows stream past, and ten times as fast.
        items = arguments(call)[0] if name == "unnest" and call["arguments"] else call
        query = select("SELECT unnest($items)", items=items)
        query["select_list"][0]["keeps_empty"] = "keeps_empty" in table
        # DuckDB lets the column go by the function's name or by the table's.
        query["select_list"][0]["alias"] = name if name in self._columns else table["alias"] or name
        if table["with_ordinality"] == "WITH_ORDINALITY":
            positions = "unnest(generate_series(1, len($items))) AS ordinality"
            query["select_list"].append(expression(positions, items=items))
        for item in query["select_list"]:
            item["list_depth"] = 1
        _replace_with(table, query, table["alias"] or name)
        return self._table(table, scope)


def _replace_with(table: Node, query: Node, alias: str) -> None:
    subquery = select("FROM (SELECT 1)")["from_table"]
    subquery["subquery"]["node"] = query
    subquery["column_name_alias"], table["alias"] = table["column_name_alias"], alias
    substitute(table, subquery)


def _is_optional_unnest(join: Node) -> bool:
    """Whether a join is LEFT JOIN UNNEST(...) ON true."""
    return (
        join["join_type"] == "LEFT"
        and (join["condition"] or {}).get("literal") == expression("true")["literal"]
        and function_name(join["right"].get("function", {})) == "unnest"
    )


def _computes(condition: Node) -> bool:
    return contains(condition, "FUNCTION", "CAST", "CASE", "SUBQUERY")


def _hide_record(expressions: list[Node], relation: str) -> None:
    """Keep the added column out of each * that would include it."""
    for node in expressions:
        if node["class"] == "STAR" and node["expr"]:
            pattern = node["expr"].get("literal", {}).get("text")
            if pattern is None or re.search(pattern, RECORD):
                raise ConfigError("write COLUMNS(...) with * or with a narrower pattern")
        elif node["class"] == "STAR" and node["relation_name"].lower() in ("", relation.lower()):
            node["exclude_list"].append(RECORD)
        else:
            _hide_record(list(operands(node)), relation)
