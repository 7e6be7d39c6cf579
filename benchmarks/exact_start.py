"""State and error of every default sketch as a matrix grows, and what an update costs.

The matrix is five factors and noise, in integers. It grows as a square until it has `WIDTH`
columns, and then by rows. The vector has as many entries, with a heavy tail.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from sketchd import UpdateBatch
from sketchd.api.registry import installed

PLOT = Path(__file__).parents[1] / "docs" / "images" / "exact-start.png"
WIDTH, BATCH, K = 500, 250_000, 5
PARAMS = {
    "low_rank": {"k": K},
    "residual": {"k": K},
    "regression": {"target": 0, "d": WIDTH},
    "product": {"matrix": False},
    "norm": {},
    "sparse_recovery": {"k": K},
    "lp_residual": {"k": K},
    "schatten": {},
    "rank": {"k": 100},
    "spectral_sum": {},
}


class Data:
    """Makes the updates, and keeps what the exact answers need."""

    def __init__(self):
        self._rng = np.random.default_rng(0)
        self._factors = self._rng.normal(size=(K, WIDTH)) * np.linspace(8, 3, K)[:, None]
        self._square = self._rows(WIDTH)
        self.height = self.entries = 0
        self.gram, self.heaviest = np.zeros((0, 0)), np.zeros(0)

    def _rows(self, count):
        noise = 20 * self._rng.normal(size=(count, WIDTH))
        matrix = np.rint(self._rng.normal(size=(count, K)) @ self._factors + noise)
        return np.where(matrix == 0, 1, matrix)

    def grow(self, entries):
        """Pairs of batches, for the matrix and the vector, up to about so many entries."""
        if (side := min(round(entries**0.5), WIDTH)) > self.height:
            square = self._square[:side, :side]
            rows, cols = np.nonzero(np.maximum(*np.indices(square.shape)) >= self.height)
            self.height, self.gram = side, square.T @ square
            yield self._with_vector(UpdateBatch.of(rows, cols, square[rows, cols]))
        while (count := min(entries - self.entries, BATCH) // WIDTH) > 0 and side == WIDTH:
            block, keys = self._rows(count), range(self.height, self.height + count)
            self.height, self.gram = self.height + count, self.gram + block.T @ block
            yield self._with_vector(UpdateBatch.from_matrix(block, keys))

    def _with_vector(self, batch):
        values = np.ceil(self._rng.pareto(1, len(batch)))
        self.heaviest = np.sort(np.append(self.heaviest, values[values >= self.floor]))[::-1][:K]
        keys, self.entries = (
            range(self.entries, self.entries + len(batch)),
            self.entries + len(batch),
        )
        return batch, UpdateBatch.of(keys, None, values)

    @property
    def floor(self):
        return self.heaviest[-1] if len(self.heaviest) else 0

    def errors(self):
        """For each plugin that is plotted: what its error is, and a function of its result."""
        gram = self.gram
        squares = np.linalg.eigvalsh(gram)[::-1]

        def off(found, truth):
            return np.max(np.abs(np.asarray(found) / truth - 1))

        def fit(result):
            weights = np.append(-1, list(result["coefficients"].values()))
            gap = weights - np.append(-1, np.linalg.solve(gram[1:, 1:], gram[1:, 0]))
            return np.sqrt(gap @ gram @ gap / gram[0, 0])

        def top(result):
            return max(off(e["value"], gram[int(e["row"]), int(e["col"])]) for e in result["top"])

        return {
            "low_rank": (
                "singular values",
                lambda r: off(r["singular_values"], squares[:K] ** 0.5),
            ),
            "residual": ("value", lambda r: off(r["value"], squares[K:].sum() ** 0.5)),
            "regression": ("fitted values", fit),
            "product": ("largest entries", top),
            "norm": ("value", lambda r: off(r["value"], squares.sum() ** 0.5)),
            "sparse_recovery": (
                "heaviest",
                lambda r: off(r["items"][0]["value"], self.heaviest[0]),
            ),
        }


def pair(plugin):
    """The default sketch, and the same one with its method named."""
    method = next(iter(installed().methods(plugin)))
    return [sketchd.create(plugin, name, **PARAMS[plugin]) for name in (None, method)]


def feed(sketch, batches):
    batch = batches[sketch.inputs[0].shape == "vector"]
    for input in range(len(sketch.inputs)):
        sketch.update(sketch.as_batch(batch, input=input))


def growth(most):
    data, sketches = Data(), {plugin: pair(plugin) for plugin in PARAMS}
    points = {plugin: [] for plugin in PARAMS}
    for entries in np.geomspace(100, most, round(2 * np.log10(most / 100)) + 1):
        for batches in data.grow(round(entries)):
            for sketch in (sketch for both in sketches.values() for sketch in both):
                feed(sketch, batches)
        errors = data.errors()
        for plugin, both in sketches.items():
            point = {"entries": data.entries, "exact": both[0].guarantee().basis == "exact"}
            point["state"] = [sketch.memory() for sketch in (both[0], both[-1])]
            if plugin in errors:
                found = [errors[plugin][1](sketch.estimate().result) for sketch in both]
                point |= {"of": errors[plugin][0], "error": [found[0], found[-1]]}
            points[plugin].append(point)
            if not point["exact"] and len(both) == 2:
                # From here on they are one sketch, so only one is fed.
                assert point["state"][0] == point["state"][1]
                both.pop()
    return points


def update_costs(plugin):
    """Nanoseconds an update: while exact, after the fold, and with the method named."""
    rng = np.random.default_rng(0)
    rows, cols, values = rng.integers(1, [[15], [8], [9]], (3, 100_000))
    sketches = [pair(plugin)[0], *pair(plugin)]
    sketches[1].merge(sketches[2])  # That makes it fold.
    times = np.zeros((10, 3))
    for turn, which in np.ndindex(times.shape):
        batches = UpdateBatch.of(rows, cols, values), UpdateBatch.of(rows, None, values)
        started = time.process_time()
        feed(sketches[which], batches)
        times[turn, which] = time.process_time() - started
    return 1e9 * times.min(axis=0) / len(rows) / len(sketches[0].inputs)


def plot(points):
    import matplotlib.pyplot as plt

    plotted = {plugin: rows for plugin, rows in points.items() if "error" in rows[0]}
    figure, axes = plt.subplots(4, 3, figsize=(11, 10), layout="constrained", sharex=True)
    for i, (plugin, rows) in enumerate(plotted.items()):
        above, below = axes[2 * (i // 3) : 2 * (i // 3) + 2, i % 3]
        entries = np.array([row["entries"] for row in rows])
        above.loglog(
            entries,
            16 * len(pair(plugin)[0].inputs) * entries,
            ":",
            color="black",
            label="the entries",
        )
        for which, (style, label) in enumerate([("o-", "default"), ("--", "method named")]):
            above.loglog(entries, [row["state"][which] for row in rows], style, label=label)
            below.loglog(entries, [max(row["error"][which], 1e-16) for row in rows], style)
        above.set(title=plugin, ylabel="state (bytes)")
        below.set(ylabel=f"relative error: {rows[0]['of']}", ylim=(3e-17, 30))
    axes[0, 0].legend(fontsize="small")
    for axis in axes[-1]:
        axis.set(xlabel="entries")
    figure.savefig(PLOT, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=float, default=1e8)
    parser.add_argument("--costs", action="store_true", help="time updates, in place of that")
    options = parser.parse_args()
    threadpool_limits(1)
    if options.costs:
        print("| Plugin | Exact | Folded | Method named |")
        for plugin in PARAMS:
            print(f"| `{plugin}` |", " | ".join(f"{ns:.0f} ns" for ns in update_costs(plugin)), "|")
        return
    points = growth(options.entries)
    print("| Plugin | Last exact size | Worst state |")
    for plugin, rows in points.items():
        last = max(row["entries"] for row in rows if row["exact"])
        each = 16 * len(pair(plugin)[0].inputs)
        worst = max(row["state"][0] / min(row["state"][1], each * row["entries"]) for row in rows)
        print(f"| `{plugin}` | {last:,} | {worst:.2f} |")
    plot(points)


if __name__ == "__main__":
    main()
