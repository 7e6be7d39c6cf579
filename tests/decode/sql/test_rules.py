"""Queries that are refused at start, and what a query's connection cannot do."""

import subprocess
import sys

import duckdb
import pytest

from sketchd import ConfigError
from sketchd.decode.sql.database import connect

PLAIN = "SELECT id k, n v FROM messages"


@pytest.mark.parametrize(
    ("sql", "said"),
    [
        ("SELECT 'a' k, sum(n) v FROM messages", r"aggregate sum\(\)"),
        ("SELECT 'a' k, geomean(n) v FROM messages", r"aggregate geomean\(\)"),
        (f"{PLAIN} GROUP BY ALL", "GROUP BY"),
        (f"FROM ({PLAIN} GROUP BY id, n)", "GROUP BY"),
        ("SELECT DISTINCT id k, n v FROM messages", "DISTINCT"),
        ("SELECT id k, lag(n) OVER () v FROM messages", "window function lag"),
        (f"{PLAIN} QUALIFY row_number() OVER () = 1", "QUALIFY"),
        (f"WITH a AS ({PLAIN} LIMIT 5) FROM a", "LIMIT"),
        (f"{PLAIN} OFFSET 1", "LIMIT"),
        (f"{PLAIN} USING SAMPLE 10%", "sampling"),
        (f"{PLAIN} TABLESAMPLE 10%", "sampling"),
        (f"{PLAIN} JOIN messages b USING (id, n)", "join between messages"),
        (f"WITH a AS ({PLAIN}) SELECT a.* FROM a, a b", "join between messages"),
        (f"{PLAIN} WHERE n IN (SELECT n + 1 FROM messages)", "subquery that reads `messages`"),
        (f"{PLAIN} FULL JOIN (VALUES (1)) t(x) ON x = n", "FULL join"),
        (f"{PLAIN} RIGHT JOIN (VALUES (1)) t(x) ON x = n", "RIGHT join"),
        ("SELECT x k, 1 v FROM (VALUES (1)) t(x) SEMI JOIN messages ON x = n", "SEMI join"),
        (f"{PLAIN} POSITIONAL JOIN range(3)", "POSITIONAL join"),
        *[(f"{PLAIN} {word} {PLAIN}", word) for word in ("UNION", "EXCEPT", "INTERSECT")],
        (f"{PLAIN} EXCEPT ALL {PLAIN}", "EXCEPT"),
        (f"{PLAIN} UNION ALL SELECT 'a', 1", "each side of UNION ALL"),
        (f"WITH RECURSIVE r AS ({PLAIN} UNION ALL FROM r) FROM r", "recursive"),
        ("FROM messages PIVOT (sum(n) FOR id IN ('k', 'v'))", "PIVOT"),
        (f"{PLAIN}; {PLAIN}", "exactly one statement"),
        ("DELETE FROM messages", "one SELECT"),
        ("DESCRIBE messages", "one SELECT"),
        ("SELECT 'a' k, 1 v", "must read the table `messages`"),
        ("SELECT id k, n v FROM orders", "unknown table 'orders'"),
        ("FROM 'orders.csv'", "no file"),
        (f"{PLAIN}, read_text('orders.csv')", r"read_text\(\) is not allowed"),
        (f"{PLAIN}, query('FROM messages')", r"query\(\) is not allowed"),
        (f"{PLAIN}, range(1000000000000)", "over 1,000,000 rows"),
        (f"{PLAIN}, range(2000) a, range(2000) b", "over 1,000,000 rows"),
        ("SELEC id FROM messages", "syntax error"),
        ("SELECT ids k, n v FROM messages", "unknown column 'ids'. Did you mean 'id'"),
        ("SELECT user k, n v FROM messages", "unknown column 'user'"),
        ("SELECT rowid k, n v FROM messages", "unknown column 'rowid'"),
        ("SELECT lowr(id) k, n v FROM messages", "Did you mean 'lower'"),
        ("SELECT to_json(m) k, n v FROM messages m", "'m' is a table"),
        ("SELECT id k, n vv FROM messages", "reads 'v'.*Did you mean 'vv'"),
        ("SELECT id k, n v, n v FROM messages", "two columns named 'v'"),
        ("SELECT items k, n v FROM messages", "'k' is a STRUCT.*UNNEST"),
    ],
)
def test_a_query_is_refused_with_the_reason(query, sql, said):
    with pytest.raises(ConfigError, match=f"streams.t.sql: .*{said}"):
        query(sql)


@pytest.mark.parametrize(
    "value",
    [
        *("random()", "main.RANDOM()", "uuid()", "uuidv7()", "now()", "today()", "version()"),
        *("current_date", "CURRENT_TIMESTAMP", "localtime", "localtimestamp", "current_date()"),
        *("age(DATE '2020-01-01')", "(DATE '2020-01-01').age()", "ago(INTERVAL 1 DAY)"),
        *("current_setting('threads')", "getenv('HOME')", "current_query()", "nextval('s')"),
        *("list_transform([1], lambda x: random())[1]", "(SELECT now())", "'10:00'::TIMETZ"),
    ],
)
def test_a_function_must_depend_on_its_arguments_alone(query, value):
    with pytest.raises(ConfigError, match="is not determined by the message"):
        query(f"SELECT {value} k, n v FROM messages")


def test_fields_may_have_the_names_of_functions_and_times_are_in_utc(query):
    sql = "SELECT user k, hour(to_timestamp(n)) + day(age(current_date, DATE '2026-03-01')) v"
    decode = query(f"{sql} FROM messages", {"user": "TEXT", "n": "INT", "current_date": "DATE"})
    assert decode({"user": "ann", "n": 7200, "current_date": "2026-03-04"}) == [[("ann", 5)]]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({}, "has no schema, so declare"),
        ({"n": "DOUBEL"}, "fields.n: unknown type 'DOUBEL'. Did you mean 'DOUBLE'"),
        ({"n": "STRUCT(a number)[]"}, "Did you mean 'DOUBLE'"),
        ({"n": "STRUCT(a"}, "is not a type"),
        ({"n": "INTERVAL"}, "Declare it as VARCHAR"),
        ({"n": "INT", "N": "INT"}, "one name to SQL"),
    ],
)
def test_declared_types_are_checked(query, fields, said):
    with pytest.raises(ConfigError, match=said):
        query("SELECT 1 k, n v FROM messages", fields)


def test_group_by_must_name_an_output_column(query):
    with pytest.raises(ConfigError, match="reads 'id', but the query gives no such column"):
        query(PLAIN, sketch='group_by = "id"')


def test_the_connection_is_confined(tmp_path):
    import pyarrow as pa

    (tmp_path / "a.csv").write_text("a\n1\n")
    variable = pa.table({"a": [1]})  # noqa: F841
    connection = connect()
    for statement in (
        f"FROM '{tmp_path}/a.csv'",
        f"COPY (SELECT 1) TO '{tmp_path}/b.csv'",
        f"LOAD '{tmp_path}/a.duckdb_extension'",
        "FROM variable",
        "SET enable_external_access = true",
        "SET TimeZone = 'Europe/Paris'",
    ):
        with pytest.raises(duckdb.Error, match=r"disabled|locked|does not exist"):
            connection.execute(statement).fetchall()
    settings = dict(connection.execute("SELECT name, value FROM duckdb_settings()").fetchall())
    assert (settings["temp_directory"], settings["TimeZone"]) == ("", "UTC")
    assert settings["autoload_known_extensions"] == "false"


def test_duckdb_and_pyarrow_load_only_for_a_query():
    script = """
import sys
import sketchd.service
from benchmarks.fuzz.decoding import Decoding
Decoding()
assert not {"duckdb", "pyarrow"} & set(sys.modules)
Decoding('fields.row = "INT"\\nsql = "FROM messages"\\nkey = "row"\\nvalue = 1')
assert {"duckdb", "pyarrow"} <= set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
