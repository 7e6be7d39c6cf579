"""A query, prepared for one set of input types, and run on Arrow tables of records."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any, NamedTuple

import duckdb
import numpy as np
import pyarrow as pa

from sketchd.decode.sql.binding import describe
from sketchd.decode.sql.database import MEMORY_LIMIT, Connection, connect, explain, quoted
from sketchd.decode.sql.guards import Scope
from sketchd.decode.sql.limits import ROW_BYTES, Bounds, Verdicts
from sketchd.decode.sql.output import conversion
from sketchd.decode.sql.syntax import RECORD, Node, expression, parse, select, to_sql
from sketchd.decode.sql.tracing import Tracer
from sketchd.decode.sql.types import FieldType
from sketchd.errors import ConfigError, suggest
from sketchd.native import Ints

_INPUT = "#input"
# Batches are capped because each call of `Verdicts.admit` takes time in proportion to their size.
_BATCH_RECORDS = 2**15
# After these operators, the order of one message's rows can depend on the other messages.
_REORDERING = re.compile(r'"name": "[A-Z_ ]*(JOIN|PRODUCT|CTE)')


class _Statement(NamedTuple):
    sql: str
    bounds: Bounds


class Query:
    """Gives the output columns named by `wanted`. Threads may share it.

    `unread` names more fields of the input, to suggest in place of a misspelt one.
    """

    def __init__(
        self,
        tree: Node,
        types: Mapping[str, FieldType],
        wanted: Sequence[str],
        unread: Sequence[str] = (),
    ) -> None:
        self.types = types
        tree = deepcopy(tree)
        outputs = describe(tree, {n: t.sql for n, t in types.items()}, [*{*types, *unread}])
        self._guarded = _rewritten(tree, types, outputs, wanted, is_optimistic=False)
        self._optimistic: _Statement | None = _rewritten(
            tree, types, outputs, wanted, is_optimistic=True
        )
        self._idle: list[_Session] = []
        self._try_out()

    def run(self, table: Any, owners: Ints, reasons: dict[int, str]) -> Iterator[tuple[Any, Ints]]:
        """Tables of output rows, each with its rows' positions in `table`. Adds to `reasons`."""
        if len(owners) and (rows := self._run_optimistically(table, owners)):
            yield rows
            return
        pending = [(0, len(owners))] if len(owners) else []
        while pending:
            start, stop = pending.pop()
            is_one_message = owners[start] == owners[stop - 1]
            if is_one_message or stop - start <= _BATCH_RECORDS:
                verdicts = Verdicts(self._guarded.bounds, owners[start:stop])
                try:
                    rows, records = self._execute(self._guarded, table[start:stop], verdicts)
                except duckdb.Error as error:
                    if is_one_message:
                        reasons[int(owners[start])] = _reason(error)
                        continue
                else:
                    if not verdicts.overflowed:
                        if refused := verdicts.reasons(records):
                            kept = ~np.isin(owners[start + records], list(refused))
                            rows, records = rows.filter(kept), records[kept]
                        reasons |= refused
                        yield rows, start + records
                        continue
            middle = max(owners[(start + stop) // 2], owners[start] + 1)
            cut = int(np.searchsorted(owners, middle))
            pending += [(cut, stop), (start, cut)]

    def _run_optimistically(self, table: Any, owners: Ints) -> Any:
        """The rows and their records, or None if any message may have to be refused."""
        if not self._optimistic:
            return None
        verdicts = Verdicts(self._optimistic.bounds, owners)
        with suppress(duckdb.Error):
            if verdicts.is_within_limits():
                rows, records = self._execute(self._optimistic, table, verdicts)
                if not (verdicts.overflowed or verdicts.reasons(records)):
                    return rows, records
        return None

    def _execute(self, statement: _Statement, table: Any, verdicts: Verdicts) -> tuple[Any, Ints]:
        with self._session() as session:
            rows = session.run(statement.sql, table, verdicts)
        return rows, rows.column(rows.num_columns - 1).to_numpy()

    def _try_out(self) -> None:
        empty = pa.schema({name: type.arrow for name, type in self.types.items()}).empty_table()
        verdicts, sql = Verdicts(Bounds(), np.empty(0, np.int64)), self._guarded.sql
        try:
            with self._session() as session:
                plan = session.run(f"EXPLAIN (FORMAT JSON) {sql}", empty, verdicts)
                if _REORDERING.search(plan.column(1)[0].as_py()):
                    # Without its guards, a join may also evaluate an expression on other rows.
                    sql, self._optimistic = f"{sql} ORDER BY ALL", None
                    self._guarded = self._guarded._replace(sql=sql)
                session.run(sql, empty, verdicts)
        except duckdb.Error as error:
            raise ConfigError(f"cannot run it for each message: {explain(error)}") from None

    @contextmanager
    def _session(self) -> Iterator["_Session"]:
        try:
            session = self._idle.pop()
        except IndexError:
            session = _Session()
        try:
            yield session
        except (duckdb.DataError, duckdb.InvalidInputException):
            self._idle.append(session)  # Any other error may have left the database unusable.
            raise
        self._idle.append(session)


class _Session:
    """A database for one thread at a time, with the functions that guarded expressions call."""

    def __init__(self) -> None:
        # The functions must not refer to the session: DuckDB would then keep it alive for ever.
        self._current: list[Verdicts] = []
        current = self._current

        def admit(records: Any, places: Any, lengths: Any) -> Any:
            lengths = lengths.to_numpy()
            return pa.array(current[0].admit(records.to_numpy(), places[0].as_py(), lengths))

        def fail(records: Any, steps: Any, reasons: Any) -> Any:
            current[0].fail(records.to_numpy(), steps[0].as_py(), reasons.to_pylist())
            return pa.repeat(False, len(records))

        def prepare(connection: Connection) -> None:
            for name, function, last in (("#admit", admit, "DOUBLE"), ("#fail", fail, "VARCHAR")):
                types = ["BIGINT", "INTEGER", last]
                connection.create_function(name, function, types, "BOOLEAN", type="arrow")

        self._connection = connect(prepare)

    def run(self, sql: str, table: Any, verdicts: Verdicts) -> Any:
        self._current[:] = [verdicts]
        numbered = [*table.columns, np.arange(len(verdicts))]
        self._connection.register(_INPUT, pa.table(numbered, [*table.column_names, RECORD]))
        try:
            return self._connection.sql(sql).to_arrow_table()
        finally:
            self._current.clear()


def _rewritten(
    tree: Node,
    types: Mapping[str, FieldType],
    outputs: list[tuple[str, Any]],
    wanted: Sequence[str],
    *,
    is_optimistic: bool,
) -> _Statement:
    """The query with its guards. It gives the wanted columns, and then each row's record."""
    casts = [f"CAST({quoted(n)} AS {t.sql}) AS {quoted(n)}, " for n, t in types.items()]
    tracer = Tracer(parse(f'SELECT {"".join(casts)}"{RECORD}" FROM "{_INPUT}"'), is_optimistic)
    tree = deepcopy(tree)
    scope = Scope(True, tracer.rewrite(tree))

    names = ", ".join(f"c{i}" for i in range(len(outputs)))
    outer = select(f'SELECT "{RECORD}" FROM (SELECT 1) AS output({names})')
    outer["from_table"]["subquery"]["node"] = tree
    for name in wanted:
        at = _position(name, [output for output, _ in outputs])
        column, type = expression(f"c{at}"), outputs[at][1]
        if type.id == "varchar":
            tracer.guards.limit(column, expression(f"strlen(c{at}) / {ROW_BYTES}"), scope)
        outer["select_list"].insert(-1, expression(conversion(name, type), it=column))
    return _Statement(to_sql(outer), tracer.guards.bounds)


def _position(name: str, outputs: list[str]) -> int:
    matches = [i for i, output in enumerate(outputs) if output.lower() == name.lower()]
    if not matches:
        raise ConfigError(
            f"the stream or a `group_by` reads {name!r}, but the query gives no such column. "
            f"{suggest(name, outputs)}"
        )
    if len(matches) > 1:
        raise ConfigError(f"the query gives two columns named {name!r}; rename one with AS")
    return matches[0]


def _reason(error: Exception) -> str:
    if isinstance(error, duckdb.OutOfMemoryException):
        return f"the query needs over {MEMORY_LIMIT}, the limit for one message in `sql`; split it"
    return f"the query fails: {explain(error)}"
