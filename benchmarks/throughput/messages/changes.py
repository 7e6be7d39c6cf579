"""Change events of a table of sales, with the fields and headers of Debezium 3.7 on PostgreSQL.

JSON is as Connect writes it with `schemas.enable=false`. Each round of a topic has later log
positions than the one before, since sketchd would otherwise drop it as sent again.
"""

from functools import cache

import msgspec
import numpy as np

from benchmarks.rig.pools import ROUND, Message, Pool, skewed
from benchmarks.rig.registry import avro_serializer

COUNT = 25_000
STREAM = {"cdc": "debezium", "row": "customer", "col": "sku", "value": "amount"}
OPERATIONS = {"c": 0.5, "u": 0.4, "d": 0.1}
HEADERS = (
    ("__debezium.context.connectorLogicalName", b"shop"),
    ("__debezium.context.taskId", b"0"),
    ("__debezium.context.connectorName", b"postgresql"),
    ("__debezium.context.runId", b"019b8d2e-6a80-7c31-9e54-3f7a1c0b52d6"),
)


def struct(name, fields):
    """An Avro record. A field whose type is in a list may be null."""
    typed = [
        {"name": field, "type": ["null", *type], "default": None}
        if isinstance(type, list)
        else {"name": field, "type": type}
        for field, type in fields.items()
    ]
    return {"type": "record", "name": name, "fields": typed, "connect.name": name}


KEY = struct("shop.public.sales.Key", {"id": "long"})
ROW = struct(
    "shop.public.sales.Value",
    {
        "id": "long",
        "customer": "string",
        "sku": "string",
        "quantity": "int",
        "amount": "double",
        "status": "string",
        "coupon": ["string"],
        "updated_at": {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
    },
)
SOURCE = struct(
    "io.debezium.connector.postgresql.Source",
    {
        **dict.fromkeys(["version", "connector", "name"], "string"),
        "ts_ms": "long",
        "snapshot": ["string"],
        "db": "string",
        "sequence": ["string"],
        **{name: ["long"] for name in ("ts_us", "ts_ns")},
        **dict.fromkeys(["schema", "table"], "string"),
        **{name: ["long"] for name in ("txId", "lsn", "xmin")},
        "origin": ["string"],
        "origin_lsn": ["long"],
    },
)
BLOCK = {"id": "string", "total_order": "long", "data_collection_order": "long"}
ENVELOPE = struct(
    "shop.public.sales.Envelope",
    {
        "before": [ROW],
        "after": [ROW["name"]],
        "source": SOURCE,
        "transaction": [struct("event.block", BLOCK)],
        "op": "string",
        **{name: ["long"] for name in ("ts_ms", "ts_us", "ts_ns")},
    },
)


def times(micros):
    return {"ts_ms": micros // 1000, "ts_us": micros, "ts_ns": micros * 1000}


def event(number, op, before, after, micros):
    """Four changes make a transaction."""
    lsn, last_commit = 1_000_000 + 200 * number, 1_000_000 + 800 * (number // 4) - 48
    source = {
        "version": "3.7.1.Final",
        "connector": "postgresql",
        "name": "shop",
        "snapshot": "false",
        "db": "postgres",
        "sequence": f'["{ROUND}{last_commit:07}","{ROUND}{lsn:07}"]',
        "schema": "public",
        "table": "sales",
        "txId": 700 + number // 4,
        "lsn": lsn,
        **times(micros),
    }
    source = {field["name"]: source.get(field["name"]) for field in SOURCE["fields"]}
    images = {"before": before, "after": after}
    return {**images, "source": source, "transaction": None, "op": op, **times(micros + 285_000)}


@cache
def changes():
    """Records are pairs of a row's id and its event, which is None for a delete's tombstone."""
    rng, table, records = np.random.default_rng(0), [], []
    customers, skus = skewed(rng, 20_000, 0.02, COUNT), skewed(rng, 10_000, 0.005, COUNT)
    operations = rng.choice(list(OPERATIONS), COUNT, p=list(OPERATIONS.values())).tolist()
    for number, op in enumerate(operations):
        op, micros = op if table else "c", 1_767_603_600_000_000 + 211 * number
        before = None if op == "c" else table.pop(rng.integers(len(table)))
        after = None
        if op != "d":
            after = {
                "id": before["id"] if before else 1_000_000 + number,
                "customer": before["customer"] if before else f"customer-{customers[number]}",
                "sku": before["sku"] if before else f"sku-{skus[number]}",
                "quantity": int(rng.integers(1, 9)),
                "amount": int(rng.integers(100, 50_000)) / 100,
                "status": "amended" if before else "placed",
                "coupon": "SPRING-10" if number % 10 == 0 else None,
                "updated_at": micros,
            }
            table.append(after)
        records.append(((after or before)["id"], event(number, op, before, after, micros)))
        if op == "d":
            records.append((before["id"], None))
    return Pool.of(records, signed_rows)


def signed_rows(record):
    for image, sign in (("before", -1), ("after", 1)):
        if row := record[1] and record[1][image]:
            yield row["customer"], row["sku"], sign * row["amount"]


def encode(pool, format):
    key = value = msgspec.json.encode
    if format == "avro":
        key, value = avro_serializer(KEY), avro_serializer(ENVELOPE)
    return (Message(event and value(event), key({"id": id}), HEADERS) for id, event in pool)
