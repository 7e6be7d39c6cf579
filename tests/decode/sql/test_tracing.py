"""Whatever its form, a query gives each message the rows that DuckDB gives for it alone."""

import duckdb
import pytest

from tests.decode.sql.conftest import FIELDS

TEA, JAM = {"sku": "tea", "qty": 2}, {"sku": "jam", "qty": 1}
MESSAGES = [
    {"id": "a", "n": 2, "items": [TEA, JAM, TEA], "words": {"x": 3, "y": 4}},
    {"id": "b", "n": 0, "items": [], "words": {}},
    {"id": "c", "n": 3, "items": [JAM]},
]
RATES = "(VALUES ('a', 2), ('a', 5), ('c', 3)) AS rates(id, rate)"
QUERIES = [
    "SELECT i.sku k, i.qty * n v FROM messages, UNNEST(items) t(i) WHERE id <> 'c' ORDER BY 1",
    "SELECT i.sku k, place v FROM messages CROSS JOIN UNNEST(items) WITH ORDINALITY t(i, place)",
    "SELECT i.sku || j.sku k, 1 v FROM messages, UNNEST(items) i, UNNEST(items) j",
    "SELECT unnest.sku k, 1 v FROM messages, UNNEST(items)",
    "SELECT x k, o v FROM UNNEST(['x', 'y']) WITH ORDINALITY t(x, o), messages",
    "SELECT id k, coalesce(i.qty, -1) v FROM messages LEFT JOIN UNNEST(items) t(i) ON true",
    "SELECT id k, coalesce(i.qty, 9) v FROM messages LEFT JOIN UNNEST(items) t(i) ON i.qty = n",
    "SELECT unnest(map_keys(words)) k, unnest(map_values(words)) v FROM messages",
    "SELECT concat('-', unnest(items).sku) k, coalesce(unnest(range(n)) + 1, 9) v FROM messages",
    "SELECT sku k, qty v FROM (SELECT unnest(items, recursive := true) FROM messages)",
    "SELECT key k, value v FROM (SELECT unnest(e) FROM messages, UNNEST(map_entries(words)) e)",
    "WITH m(k, v) AS (SELECT * FROM messages) FROM m UNION ALL SELECT * REPLACE (-v AS v) FROM m",
    "SELECT id k, 1 v FROM messages UNION ALL BY NAME SELECT n v, 0 z, 'n' k FROM messages",
    "SELECT m.*, l.* FROM messages m, LATERAL (VALUES ('in', n), (id, -n)) l(k, v)",
    f"SELECT id k, coalesce(rate, 0) v FROM messages LEFT JOIN {RATES} USING (id)",
    f"SELECT m.id k, rate v FROM {RATES} JOIN messages m ON upper(m.id) = upper(rates.id)",
    "SELECT r k, id.len() v FROM range(2) t(x), messages, generate_series(x, n, 2) u(r)",
    "SELECT id k, 1 v FROM messages WHERE EXISTS (FROM UNNEST(items) t(i) WHERE i.sku = 'tea')",
    "SELECT id k, if(n > 0, list_sum([i.qty * n for i in items]), 7) v FROM messages",
    "FROM (UNPIVOT (SELECT n, n + 1 m FROM messages) ON COLUMNS(*) INTO NAME k VALUE v)",
    "SELECT key k, value::DOUBLE v FROM messages, json_each(to_json(words))",
    "SELECT generate_subscripts(items, 1) k, 1 v FROM messages",
]


@pytest.fixture(scope="module")
def database():
    with duckdb.connect(config={"threads": 1}) as connection:
        yield connection


@pytest.mark.parametrize("sql", QUERIES)
def test_each_row_belongs_to_its_message(query, database, sql):
    columns = ", ".join(f"${name}::{type} AS {name}" for name, type in FIELDS.items())
    expected = []
    for message in MESSAGES:
        words = message.get("words")
        values = {**message, "words": words and {"key": list(words), "value": [*words.values()]}}
        values["words"] = values["words"] or None
        database.execute(f"CREATE OR REPLACE TABLE messages AS SELECT {columns}", values)
        expected.append(sorted(database.sql(sql).select("k::VARCHAR, v").fetchall()))
    assert any(expected)
    assert list(map(sorted, query(sql)(*MESSAGES))) == expected


def test_rows_keep_the_order_of_their_list_and_of_their_records(query):
    decode = query("SELECT i.sku k, i.qty v FROM messages, UNNEST(items) t(i)")
    assert decode([MESSAGES[0], MESSAGES[2]]) == [[("tea", 2), ("jam", 1), ("tea", 2), ("jam", 1)]]
