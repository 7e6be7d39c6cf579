"""CPU time a message of a stream with `sql`, from a fetch's bytes to its updates."""

import argparse
import json
import tempfile
import time
from pathlib import Path
from threading import Event

import msgpack
import numpy as np

from sketchd.config import load_config
from sketchd.decode import Decoder
from sketchd.log import Messages, Partition

FETCH = 20_000
CONFIG = """
[streams.orders]
format = "{format}"
fields.customer = "VARCHAR"
fields.status = "VARCHAR"
fields.items = "STRUCT(sku VARCHAR, qty DOUBLE, price DOUBLE)[]"
sql = '''
SELECT customer, i.sku, {spent} AS spent FROM messages, UNNEST(items) AS t(i) WHERE status <> 'void'
'''
row = "customer"
col = "sku"
value = "spent"

[sketches.spending]
plugin = "norm"
"""
CASES = {
    "JSON": ("json", "i.qty * i.price"),
    "msgpack": ("msgpack", "i.qty * i.price"),
    "JSON, and the query fails on every row": ("json", "CAST(i.sku AS DOUBLE)"),
}


def orders(rng):
    for number in range(FETCH):
        items = [
            {"sku": f"sku-{sku}", "qty": int(rng.integers(1, 9)), "price": int(cents) / 100}
            for sku, cents in rng.integers(100, 9999, (3, 2))
        ]
        yield {
            "order": number,
            "customer": f"customer-{rng.integers(100_000)}",
            "status": "void" if rng.random() < 0.05 else "paid",
            "placed": "2026-03-04T10:05:00Z",
            "items": items,
        }


def nanoseconds(format, spent):
    """The least time a message in five fetches, and the mean size of a message."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "job.toml")
        path.write_text(CONFIG.format(format=format, spent=spent))
        config = load_config(path)
    decoder = Decoder(config, config.sketches["spending"].views[0], Event())
    compact = json.JSONEncoder(separators=(",", ":"))
    encode = msgpack.packb if format == "msgpack" else lambda o: compact.encode(o).encode()
    records = [(i, 0, encode(o), None) for i, o in enumerate(orders(np.random.default_rng(0)))]
    messages, times = Messages.of(Partition("orders", 0), 0, FETCH, records), []
    for _ in range(5):
        start = time.process_time_ns()
        decoder.decode(messages)
        times.append(time.process_time_ns() - start)
    return min(times) / FETCH, len(messages.data) / FETCH


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, case in CASES.items():
        cost, size = nanoseconds(*case)
        print(f"{name}: {cost:,.0f} ns a message of {size:.0f} bytes")
