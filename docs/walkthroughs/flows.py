"""Prints two hours of made-up flow records from two sites, as JSON Lines."""

import json
import random

NINE = 1767603600  # 2026-01-05T09:00:00Z
rng = random.Random(1)


def minute_of_flows(minute, site, net):
    for _ in range(300):  # Two services, each with its own clients and servers.
        service = rng.randrange(2)
        client, server = rng.randrange(10), rng.randrange(20)
        yield f"{net}.{service}.{client}", f"{net}.{8 + service}.{server}", rng.randrange(20_000)
    if site == "fra" and minute in (4, 5):  # One host scans the network.
        for target in rng.sample(range(16 * 256, 256 * 256), 4090):
            yield f"{net}.1.7", f"{net}.{target // 256}.{target % 256}", 0
    if site == "iad" and minute == 12:  # One host sends 200 MB out.
        yield f"{net}.1.3", "203.0.113.9", 200_000_000


for minute in range(-100, 20):
    records = [
        {"ts": NINE + 60 * minute + rng.randrange(60), "site": site}
        | dict(zip(("src", "dst", "bytes"), flow, strict=True))
        for site, net in (("fra", "10.0"), ("iad", "10.1"))
        for flow in minute_of_flows(minute, site, net)
    ]
    for record in sorted(records, key=lambda record: record["ts"]):
        print(json.dumps(record))
