"""Runs a stream's `sql` in DuckDB, on whole fetches. Importing this loads DuckDB and pyarrow.

    Messages ─ json_reader ─┐
        └─ library, types ──┴→ Arrow table ─ query → Arrow table ─ output → Columns

At start, `rules` refuses a query whose rows could depend on more than one message. `tracing` and
`guards` then rewrite it, so that each row, failure and expansion is attributed to its message.
"""

from sketchd.decode.sql.stage import SqlStage, check

__all__ = ["SqlStage", "check"]
