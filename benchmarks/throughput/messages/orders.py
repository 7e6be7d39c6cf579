"""Orders with a list of items, which a query filters, unnests and multiplies out."""

from functools import cache

import numpy as np

from benchmarks.rig.pools import Pool, skewed

COUNT = 50_000
STREAM = {
    "fields.customer": "VARCHAR",
    "fields.status": "VARCHAR",
    "fields.items": "STRUCT(sku VARCHAR, qty DOUBLE, price DOUBLE)[]",
    "sql": "SELECT customer, i.sku, i.qty * i.price AS spent "
    "FROM messages, UNNEST(items) AS t(i) WHERE status <> 'void'",
    "row": "customer",
    "col": "sku",
    "value": "spent",
}


@cache
def orders():
    """Each has one to five items, and one in 20 is void."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(1, 6, COUNT)
    skus, quantities = skewed(rng, 10_000, 0.005, sizes.sum()), rng.integers(1, 9, sizes.sum())
    prices = rng.integers(100, 9999, 10_001) / 100
    items = (
        {"sku": f"sku-{sku}", "qty": qty, "price": price}
        for sku, qty, price in zip(skus, quantities.tolist(), prices[skus].tolist(), strict=True)
    )
    records = [
        {
            "order": 7_000_000 + number,
            "customer": f"customer-{customer}",
            "status": "void" if rng.random() < 0.05 else "paid",
            "placed": f"2026-03-04T10:{number // 1000:02}:{number % 60:02}Z",
            "items": [next(items) for _ in range(sizes[number])],
        }
        for number, customer in enumerate(skewed(rng, 20_000, 0.02, COUNT))
    ]
    return Pool.of(records, spending)


def spending(order):
    items = [] if order["status"] == "void" else order["items"]
    return [(order["customer"], item["sku"], item["qty"] * item["price"]) for item in items]
