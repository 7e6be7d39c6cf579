"""schatten/sample from 10⁴ to 10⁷ rows: its error after deletions, and a plot of its memory."""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import sketchd
from benchmarks.plugins.schatten_inputs import churned, exact_norm, scattered

PLOT = Path(__file__).parents[2] / "docs" / "images" / "schatten-memory.svg"
PER_ROW = 3
# The least that a table which takes updates by key can use: two 64-bit keys and a value.
BYTES_PER_ENTRY = 24


def measure(n, p, seeds):
    matrix = scattered(n, PER_ROW)
    exact, errors, covered = exact_norm(matrix, p), [], 0
    for seed in range(seeds):
        sketch = sketchd.create("schatten", "sample", p=p, n=n, seed=seed)
        for batch in churned(matrix):
            sketch.update(batch)
        started = time.process_time()
        result = sketch.estimate().result
        seconds = time.process_time() - started
        errors.append(abs(result["value"] / exact - 1))
        covered += result["low"] <= exact <= result["high"]
    csr = 12 * matrix.nnz + 4 * n
    print(
        f"n = {n:>10,}, p = {p}: worst error {max(errors):.3f}, covered {covered}/{seeds}, "
        f"{sketch.memory() / 1e6:.1f} MB = {sketch.memory() / (BYTES_PER_ENTRY * matrix.nnz):.3f} "
        f"of the entries = {sketch.memory() / csr:.2f} of CSR, estimate in {seconds:.2f} s",
        flush=True,
    )


def plot():
    import matplotlib as mpl
    from matplotlib.figure import Figure

    rows = np.logspace(4, 7, 13).round()
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(rows, BYTES_PER_ENTRY * PER_ROW * rows / 1e6, "k", label="exact, 24 bytes an entry")
    for p, color, law in (6, "C1", "n^(2/3)"), (4, "C0", "n^(1/2)"):
        sizes = [sketchd.create("schatten", "sample", p=p, n=int(n)).memory() / 1e6 for n in rows]
        axes.loglog(rows, sizes, "o-", color=color, markersize=3, label=f"sample, p = {p}")
        slope = sizes[0] * (rows / rows[0]) ** (1 - 2 / p)
        axes.loglog(rows, slope, ":", color=color, label=f"∝ {law}")
    axes.set(xlabel=f"rows n, with {PER_ROW} entries each", ylabel="memory (MB) at eps = 0.1")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "schatten"}):
        figure.savefig(PLOT, metadata={"Date": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="10⁷ rows always get one")
    seeds = parser.parse_args().seeds
    threadpool_limits(1)
    plot()
    for p in (4, 6):
        for n in (10**4, 10**5, 10**6):
            measure(n, p, seeds)
    measure(10**7, 4, 1)
