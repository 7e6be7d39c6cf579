"""Stands in for a database and Debezium: sends the change events of a made-up table.

`snapshot` sends the table as it is at first, and `changes` what then happens to it. Each prints
the table as it leaves it, as CSV.
"""

import base64
import json
import os
import random
import sys

from kafka import KafkaProducer

TOPIC = os.environ.get("TOPIC", "homes.public.listings")
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
COLUMNS = [
    *({"field": name, "type": "int32"} for name in ("id", "area", "rooms", "age")),
    {"field": "price", "type": "bytes", **DECIMAL},
]
IMAGES = [{"field": name, "type": "struct", "fields": COLUMNS} for name in ("before", "after")]
SCHEMA = {"type": "struct", "fields": [*IMAGES, {"field": "op", "type": "string"}]}
rng, table = random.Random(1), {}


def listing(id, per_square_metre):
    area, age = rng.randrange(30, 200), rng.randrange(80)
    rooms = area // 35 + rng.randrange(1, 3)
    price = 50_000 + per_square_metre * area + 8000 * rooms - 900 * age + rng.gauss(0, 15_000)
    return {"id": id, "area": area, "rooms": rooms, "age": age, "price": round(price, 2)}


def image(row):
    """A NUMERIC(12, 2) travels as its digits, in base64."""
    if row is None:
        return None
    cents = round(100 * row["price"]).to_bytes(6, signed=True)
    return row | {"price": base64.b64encode(cents).decode()}


def change(op, id, after=None):
    table.pop(id, None)
    # By default, PostgreSQL logs no old row for an update, and only the key for a delete.
    payload = {"before": None if after else {"id": id}, "after": image(after), "op": op}
    key = json.dumps({"id": id}).encode()
    yield key, json.dumps({"schema": SCHEMA, "payload": payload}).encode()
    if after:
        table[id] = after
    else:
        yield key, None  # Debezium follows a delete with a tombstone.


def snapshot():
    for id in range(1000):
        yield from change("r", id, listing(id, 3000))


def changes():
    list(snapshot())
    for id in range(300):  # Sold.
        yield from change("d", id)
    for id in range(300, 1000):  # Repriced, by 500 a square metre.
        row = table[id]
        yield from change("u", id, row | {"price": round(row["price"] + 500 * row["area"], 2)})
    for id in range(1000, 1200):  # New on the market.
        yield from change("c", id, listing(id, 3500))


steps = {"snapshot": snapshot, "changes": changes}
if len(sys.argv) != 2 or sys.argv[1] not in steps:
    sys.exit("usage: listings.py snapshot|changes")
with KafkaProducer(bootstrap_servers=os.environ.get("KAFKA", "localhost:9092")) as producer:
    for sent in [producer.send(TOPIC, value, key) for key, value in steps[sys.argv[1]]()]:
        sent.get()
print("id,area,rooms,age,price")
for row in table.values():
    print(*row.values(), sep=",")
