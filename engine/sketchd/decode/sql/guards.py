"""Rewrites expressions, so that a failure or a huge list refuses one message and not the batch.

The rewritten query calls two functions of ours: "#fail" with a record on which an expression
failed, and "#admit" with the length of a list that it is about to build or unnest.
"""

from collections.abc import Callable
from copy import deepcopy
from itertools import count
from typing import NamedTuple

import duckdb

from sketchd.decode.sql.database import explain, fetch
from sketchd.decode.sql.limits import BUILDS, Bounds, Size
from sketchd.decode.sql.syntax import (
    RECORD,
    Node,
    arguments,
    contains,
    expression,
    flattened,
    function_name,
    operands,
    select,
    substitute,
    text_of,
    to_sql,
    walk,
)
from sketchd.errors import ConfigError

_SHORT = 16
_SHOWN = (
    "CASE WHEN NOT regexp_matches(typeof($column), '^(STRUCT|MAP)|]$')"
    " THEN $label || left(CAST($column AS VARCHAR), 60) END"
)


class Scope(NamedTuple):
    """Where an expression stands: whether it can see a record, and how often it runs for each."""

    has_record: bool
    rows: Size = Size()
    in_lambda: bool = False

    def times(self, size: Size) -> "Scope":
        return self._replace(rows=self.rows * size)


class Guards:
    """Rewrites one query's expressions, and collects their `bounds`.

    Args:
        subquery: Rewrites a query that stands within an expression.
        is_optimistic: Lets a failure end the query, and short lists go unreported. That is about
            three times as fast, and gives the same rows for a batch in which nothing goes wrong.
    """

    def __init__(self, subquery: Callable[[Node, Scope], None], is_optimistic: bool) -> None:
        self.bounds, self._subquery, self._steps = Bounds(), subquery, count()
        self._is_optimistic = is_optimistic

    def value(self, node: Node, scope: Scope) -> None:
        """Rewrite an expression in place. If it fails, it is NULL and its message is refused."""
        if contains(node, "SUBQUERY", "STAR") or _unnests(node):
            # TRY cannot hold these. `Query` isolates a failure of this node by splitting the batch.
            if node["class"] == "SUBQUERY":
                self._subquery(node["subquery"]["node"], scope)
            for operand in operands(node):
                if operand["class"] == "LAMBDA" or not contains(operand, "COLUMN_REF"):
                    self.sizes(operand, scope)
                elif function_name(node) != "unnest":
                    self.value(operand, scope)
            return
        can_fail = scope.has_record and node["class"] not in ("COLUMN_REF", "CONSTANT")
        reason = _reason(node) if can_fail and not self._is_optimistic else None
        self.sizes(node, scope)
        if reason:
            # A list tells a failure, which is NULL, from a NULL result, which is [NULL].
            guarded = "coalesce(TRY([$value]), $failure)[1]"
            substitute(node, expression(guarded, value=node, failure=self._failure(reason)))

    def condition(self, node: Node, scope: Scope) -> None:
        _short_circuit(node, lambda part: self.value(part, scope))

    def unnests(self, items: list[Node], scope: Scope) -> Size:
        """Guard the UNNESTs of a select list, which run side by side. Returns their rows."""
        for item in items:
            _compute_before_unnest(item)
        calls = [call for item in items for call in _unnests(item)]
        if not calls:
            return Size()
        (place, reported), rows = (
            self.bounds.new_place(_SHORT if self._is_optimistic else 1),
            Size(),
        )
        is_constant = not contains(calls, "COLUMN_REF")
        for call in calls:
            source, depth = arguments(call)[0], call.get("list_depth", 0)
            written = expression(f"len({flattened(depth)})", it=source)
            self.value(source, scope)
            length = expression(f"len({flattened(depth)})", it=source)
            if depth and is_constant:
                rows = max(rows, _constant(written), key=lambda size: size.terms)
            elif depth:
                self._admit(source, length, scope, place)
                rows = reported
            if call.get("keeps_empty"):
                padded = "CASE WHEN $length > 0 THEN $it ELSE [NULL] END"
                substitute(source, expression(padded, length=length, it=source))
        self.bounds.limit(scope.rows * rows)
        return rows

    def limit(self, node: Node, length: Node, scope: Scope) -> Size:
        """Make an expression NULL, and refuse its message, where its length is too great."""
        if not contains(length, "COLUMN_REF"):
            self.bounds.limit(scope.rows * (size := _constant(length)))
            return size
        place, size = self.bounds.new_place()
        self._admit(node, length, scope, place)
        self.bounds.limit(scope.rows * size)
        return size

    def _admit(self, node: Node, length: Node, scope: Scope, place: int) -> None:
        if not scope.has_record:
            raise ConfigError(
                f"the size of {text_of(node):.60} cannot be limited here. "
                "Put `messages` before it in FROM"
            )
        least = self.bounds.assumed[place]
        admitted = f'CASE WHEN $n > {least} THEN "#admit"("{RECORD}", {place}, $n) ELSE true END'
        substitute(node, expression(f"CASE WHEN {admitted} THEN $it END", n=length, it=node))

    def sizes(self, node: Node, scope: Scope) -> None:
        name = function_name(node)
        given = arguments(node) if name else []
        lambdas = [argument for argument in given[1:] if argument["class"] == "LAMBDA"]
        if node["class"] == "CASE" or name == "if":
            tests = given[:1] or [check["when_expr"] for check in node["case_checks"]]
            for test in tests:
                _short_circuit(test, lambda _: None)
        for operand in operands(node):
            if not any(operand is body for body in lambdas):
                self.sizes(operand, scope)
        for body in lambdas:
            inner = scope._replace(in_lambda=True)
            is_loop = body["syntax_type"] == "LAMBDA_KEYWORD"  # JSON's -> parses as a lambda too.
            if is_loop and (scope.in_lambda or _builds_lists(body["expr"])):
                length = expression("len($it)", it=given[0])
                inner = inner.times(self.limit(given[0], length, scope))
            self.sizes(body, inner)
        if name == "error" and given and scope.has_record:
            said = expression("concat('the query refuses it: ', $it)", it=given[0])
            substitute(node, self._failure(said))
        elif name == "replace" and not contains(given[2:], "COLUMN_REF"):
            pass  # It grows by a fixed factor, and a guard would copy each nested call five times.
        elif template := BUILDS.get((name, len(given))):
            self.limit(node, expression(template, **dict(zip("abc", given, strict=False))), scope)

    def _failure(self, reason: Node) -> Node:
        call = f'CASE WHEN "#fail"("{RECORD}", {next(self._steps)}, $reason) THEN NULL END'
        return expression(call, reason=reason)


def _short_circuit(node: Node, visit: Callable[[Node], None]) -> None:
    """Fix a condition's order as written. DuckDB reorders AND and OR by how long each part took."""
    if node["class"] != "CONJUNCTION":
        visit(node)
        return
    for part in node["children"]:
        _short_circuit(part, visit)
    parts = {f"p{i}": part for i, part in enumerate(node["children"])}
    is_and = node["type"] == "CONJUNCTION_AND"
    test = "NOT coalesce(CAST(${} AS BOOLEAN), false)" if is_and else "${}"
    checks = " ".join(f"WHEN {test.format(name)} THEN {not is_and}" for name in parts)
    substitute(node, expression(f"CASE {checks} ELSE {is_and} END", **parts))


def _reason(node: Node) -> Node:
    """An expression that words a failure of this one, with the values that it was given."""
    columns = {".".join(column["column_names"]): column for column in _columns(node)}
    shown = {
        f"v{i}": expression(_SHOWN, column=column, label=f"; {name} is ")
        for i, (name, column) in enumerate(list(columns.items())[:4])
    }
    start = f"the query cannot compute {text_of(node):.160}"
    return expression(f"concat($start{''.join(f', ${v}' for v in shown)})", start=start, **shown)


def _columns(node: Node) -> list[Node]:
    if node["class"] == "COLUMN_REF":
        return [deepcopy(node)]
    return [] if node["class"] == "LAMBDA" else [c for o in operands(node) for c in _columns(o)]


def _unnests(node: Node) -> list[Node]:
    if function_name(node) == "unnest" and node["arguments"]:
        return [node]
    return [call for operand in operands(node) for call in _unnests(operand)]


def _compute_before_unnest(item: Node) -> None:
    """TRY cannot hold an UNNEST, so apply f to the list's items in place of f(unnest(list))."""
    calls = _unnests(item)
    if len(calls) != 1 or calls[0] is item or contains(item, "SUBQUERY", "STAR"):
        return
    if calls[0].get("list_depth") == 1 and len(calls[0]["arguments"]) == 1:
        source = arguments(calls[0])[0]
        substitute(calls[0], expression("$list[0]", list=source))
        padding = deepcopy(item)  # For the rows that a longer list beside this one adds.
        substitute(calls[0], expression('"#item"'))
        rows = 'unnest(list_transform($list, lambda "#item": [$item]))'
        template = f"coalesce({rows}, TRY([$padding]))[1]"
        substitute(item, expression(template, list=source, item=item, padding=padding))
        _unnests(item)[0]["list_depth"] = 1


def _builds_lists(body: Node) -> bool:
    builders = {name for name, _ in BUILDS}
    return contains(body, "LAMBDA") or any(function_name(n) in builders for n in walk(body))


def _constant(length: Node) -> Size:
    try:
        ((value,),) = fetch(to_sql(select("SELECT CAST($it AS DOUBLE)", it=length)))
    except duckdb.Error as error:
        raise ConfigError(explain(error)) from None
    return Size(((max(value or 1, 1), ()),))
