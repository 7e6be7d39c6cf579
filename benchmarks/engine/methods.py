"""Every default one-pass method in the engine, on Kafka: rate, state and time per estimate.

Messages are msgpack, with one update each and keys as skewed as MovieLens's. Regression needs
few columns, so it reads 20 of them: as entries, and as a whole row in each message.
"""

import time
from functools import cache, partial
from statistics import median

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import rig

COLUMNS = [str(column) for column in range(1, 21)]


@cache
def table_cells():
    rows, cols = np.divmod(np.arange(250_000), len(COLUMNS))
    return rig.Pool(rows, 1 + cols, np.random.default_rng(0).normal(size=len(rows)).round(3))


def whole_rows(pool, _):
    for row in pool.values.reshape(-1, len(COLUMNS)).tolist():
        yield msgspec.msgpack.encode(dict(zip(COLUMNS, row, strict=True)))


TALL = rig.Topic("tall", pool=partial(rig.ratings, 100_000, len(COLUMNS)))
ROWS = rig.Topic("rows", pool=table_cells, encode=whole_rows)
VECTOR = {"key": "col"}
#: The topic, the stream's keys and the sketch's. The first is the yardstick.
CASES = {
    "residual": (rig.MSGPACK, {}, rig.RESIDUAL),
    "low_rank": (rig.MSGPACK, {}, {"method": "one_pass", "k": 10}),
    "norm": (rig.MSGPACK, {}, {"method": "sparse"}),
    "product": (rig.MSGPACK, {}, {"method": "sparse", "input": ["in", "in"]}),
    "rank": (rig.MSGPACK, {}, {"method": "decide", "k": 50}),
    "schatten": (rig.MSGPACK, {}, {"method": "sample", "n": 10_000}),
    "sparse_recovery": (rig.MSGPACK, VECTOR, {"method": "countsketch", "k": 10, "n": 10_000}),
    "lp_residual": (rig.MSGPACK, VECTOR, {"method": "countsketch", "k": 10, "n": 10_000}),
    "regression": (TALL, {}, {"method": "sparse", "target": "1", "d": 20}),
    "regression-rows": (ROWS, {"columns": COLUMNS}, {"plugin": "regression", "target": "1"}),
}


def measure(name, address, options):
    topic, stream, keys = CASES[name]
    topic, keys = topic.filled(address, 1e6 * options.millions), {"plugin": name, **keys}
    # `product` takes each update twice, once for each input. That counts as one here.
    uses = len(keys.get("input", [None]))

    topic.warm()

    def is_over():
        trace = engine.trace()
        is_late = len(trace) >= 12 and trace[-1][0] - trace[0][0] > options.seconds
        return is_late or engine.latest("updates") >= uses * topic.updates

    with rig.Job(topic, {"main": keys}, stream=stream) as job:
        with rig.Engine(job) as engine:
            engine.until(is_over)
            trace = [(at, cpu, updates / uses) for at, cpu, updates in engine.trace()]
        sketch, updates, messages = job.saved()
    expected = uses * messages * (len(COLUMNS) if "columns" in stream else 1)
    rig.require(updates == expected, f"{name} took {updates} updates, not {expected}")
    return {
        **rig.steady(trace),
        "method": f"{sketch.plugin}/{sketch.method}",
        "parameters": {
            k: v for k, v in keys.items() if k not in ("plugin", "method", "input", "seed")
        },
        "state_bytes": sketch.memory(),
        "estimate_seconds": estimate_seconds(sketch),
    }


def estimate_seconds(sketch):
    """The median of three, so that the first can load code. Each is of a copy, as in the engine."""
    times = []
    for _ in range(3):
        frozen, started = sketch.copy(), time.process_time()
        frozen.estimate()
        times.append(time.process_time() - started)
    return median(times)


def main():
    parser = rig.arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--millions", type=int, default=40, help="updates in a topic")
    parser.add_argument("--seconds", type=float, default=3.0, help="the most for each method")
    options = parser.parse_args()
    threadpool_limits(1)
    with rig.broker(options.broker) as address:
        names = dict.fromkeys(["residual", *options.only])
        found = [measure(name, address, options) for name in names]
    rig.save("methods", (parser, options), found)

    rows = []
    for case in found:
        share = case["rate"] / found[0]["rate"]
        parameters = ", ".join(f"{key} = {value}" for key, value in case["parameters"].items())
        speed = f"{case['rate'] / 1e6:.2f}", f"{case['cpu_ns']:.0f}", f"{share:.2f}"
        rest = f"{case['state_bytes']:,}", f"{1e3 * case['estimate_seconds']:,.1f}"
        rows.append([case["method"], parameters, *speed, rig.verdict(share >= 0.1), *rest])
    speeds = "Million updates/s", "CPU ns/update", "Share of residual's rate", "At least 0.1"
    rig.table(["Method", "Parameters", *speeds, "State, bytes", "Estimate, ms"], rows)
