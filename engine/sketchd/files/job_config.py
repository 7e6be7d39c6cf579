"""Loads a config for a run on files, where Parquet can stand in for a query's `fields`."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sketchd.config import Config
from sketchd.config.loading import check_config, read_toml
from sketchd.errors import ConfigError, InputError
from sketchd.files.reading import Input


def load_for_files(config_path: Path, paths: Mapping[str, Path]) -> Config:
    content = read_toml(config_path.absolute())
    streams = content.get("streams")
    for name, path in paths.items():
        table = streams.get(name) if isinstance(streams, dict) else None
        # A pipe can be read only once, and a bad table is reported when the config is checked.
        if isinstance(table, dict) and isinstance(table.get("sql"), str) and not path.is_fifo():
            declared = table.get("fields", {})
            if isinstance(declared, dict) and "cdc" not in table:
                taken = set(map(str.lower, declared))
                table["fields"] = declared | _column_types(Input(path), table["sql"], taken)
    return check_config(content, config_path.absolute(), on_files=True)


def _column_types(opened: Input, sql: str, declared: set[str]) -> dict[str, str]:
    """DuckDB's type for each Parquet column that the query names, and `fields` does not."""
    if not opened.is_parquet:
        return {}
    import duckdb
    import pyarrow as pa

    from sketchd.decode.sql.binding import names_in
    from sketchd.decode.sql.rules import checked_query
    from sketchd.files.parquet import schemas

    named: set[str] | None = set()
    with suppress(ConfigError):
        named = names_in(checked_query(sql))

    def is_wanted(name: str) -> bool:
        return name not in declared and (named is None or name in named)

    def as_read(field: Any) -> Any:
        if pa.types.is_dictionary(field.type):
            return field.with_type(field.type.value_type)
        return field.with_type(pa.int64()) if pa.types.is_duration(field.type) else field

    each = [
        pa.schema(as_read(field) for field in schema if is_wanted(field.name.lower()))
        for schema in schemas(opened.files)
    ]
    try:
        schema = pa.unify_schemas(each, promote_options="permissive")
        if not schema.names:
            return {}
        with duckdb.connect() as connection:
            types = connection.from_arrow(schema.empty_table()).types
    except (pa.ArrowException, duckdb.Error) as error:
        raise InputError(
            f"{opened.path}: the columns have no one type that a query can use ({error}); "
            "declare them in the stream's `fields`"
        ) from None
    return dict(zip(schema.names, map(str, types), strict=True))
