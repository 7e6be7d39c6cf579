"""DuckDB connections that can only compute, and that compute the same way on any batch."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from threading import Lock
from typing import Any

import duckdb
import pyarrow as pa

Connection = Any
MEMORY_LIMIT = "512MiB"

_SETTINGS = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "temp_directory": "",
    "memory_limit": MEMORY_LIMIT,
    "threads": 1,
    "arrow_large_buffer_size": True,
}
# The other optimizers use a batch's size or contents, or move an expression past a filter.
_OPTIMIZERS = {"column_lifetime", "cte_inlining", "unnest_rewriter", "unused_columns"}
_shared_lock = Lock()


def connect(prepare: Callable[[Connection], object] | None = None) -> Connection:
    """A database of its own, in memory. `prepare` may add tables and functions to it."""
    connection = duckdb.connect(":memory:", config=_SETTINGS)
    known = connection.execute("FROM duckdb_optimizers()").fetchall()
    disabled = ",".join(name for (name,) in known if name not in _OPTIMIZERS)
    connection.execute(
        "SET python_enable_replacements = false; SET enable_progress_bar = false;"
        "SET TimeZone = 'UTC'; SET Calendar = 'gregorian';"
        f"SET disabled_optimizers = '{disabled}'"
    )
    if prepare:
        prepare(connection)
    connection.execute("SET lock_configuration = true")
    return connection


def fetch(statement: str, parameters: Sequence[object] = ()) -> list[tuple[Any, ...]]:
    """The rows of a statement that reads no message."""
    with _shared_lock:
        return list(_shared().execute(statement, parameters).fetchall())


def parse_type(text: str) -> Any:
    with _shared_lock:
        return _shared().sqltype(text)


def type_from_arrow(type: Any) -> Any:
    with _shared_lock:
        return _shared().from_arrow(pa.table({"column": pa.nulls(0, type)})).types[0]


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def explain(error: Exception) -> str:
    """DuckDB's message on one line, without its copy of the statement."""
    text = re.split(r"\n\s*(?:LINE \d+:|Candidate (?:functions|macros):)", str(error))[0]
    return f"{' '.join(re.sub(r'^[A-Za-z ]+ Error: ', '', text).split()):.400}"


@cache
def _shared() -> Connection:
    return connect()
