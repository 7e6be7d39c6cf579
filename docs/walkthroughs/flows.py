"""Prints ten minutes of made-up flow records from two sites, as JSON Lines."""

import json
import random

START = 1767603600  # 2026-01-05T09:00:00Z
rng = random.Random(1)


def minute_of_flows(minute, site, net):
    for _ in range(900):  # Two services, each with its own clients and servers.
        service = rng.randrange(2)
        client, server = rng.randrange(40), rng.randrange(8)
        yield f"{net}.{service}.{client}", f"{net}.{8 + service}.{server}", rng.randrange(20_000)
    if site == "fra" and minute in (3, 4, 5):  # A few hosts scan the whole network.
        for _ in range(1800):
            target = f"{net}.{rng.randrange(16, 256)}.{rng.randrange(256)}"
            yield f"{net}.0.{rng.randrange(30, 36)}", target, 60
    if site == "iad" and minute == 7:  # One host sends 200 MB out.
        yield from [(f"{net}.1.23", "203.0.113.9", 20_000_000)] * 10


for minute in range(10):
    records = [
        {"ts": START + 60 * minute + rng.randrange(60), "site": site}
        | dict(zip(("src", "dst", "bytes"), flow, strict=True))
        for site, net in (("fra", "10.0"), ("iad", "10.1"))
        for flow in minute_of_flows(minute, site, net)
    ]
    for record in sorted(records, key=lambda record: record["ts"]):
        print(json.dumps(record))
