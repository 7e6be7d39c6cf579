"""Writes the tables in docs/accuracy.md, and draws its plot, from the saved results."""

import json
import re
from pathlib import Path

from benchmarks.calibration.trial import all_cases

RESULTS = Path(__file__).with_name("results")
DOCS = Path(__file__).parents[2] / "docs"
HEADER = (
    "| Plugin | Method | Inputs | Worst failure rate | Lowest coverage "
    "| A quarter of the size fails |\n"
    "|---|---|--:|--:|--:|--:|\n"
)
EXCUSED_HEADER = (
    "| Method | Input | Misses eps | Warns | Misses with no warning | Coverage |\n"
    "|---|---|--:|--:|--:|--:|\n"
)


def saved():
    """The rows of each (plugin, method)."""
    return {
        tuple(path.stem.split(".")): [json.loads(line) for line in path.read_text().splitlines()]
        for path in sorted(RESULTS.glob("*.jsonl"))
    }


def summary(rows):
    """The worst failure rate, the lowest coverage, and the worst rate at a quarter of the size."""
    return (
        max(row["failed"] for row in rows),
        min((row["covered"] for row in rows if row["covered"] is not None), default=None),
        max((row["smaller"][0]["failed"] for row in rows if "smaller" in row), default=None),
    )


def table():
    lines = []
    for (plugin, method), rows in saved().items():
        shares = " | ".join("" if share is None else f"{share:.1%}" for share in summary(rows))
        lines.append(f"| `{plugin}` | `{method}` | {len(rows)} | {shares} |\n")
    return HEADER + "".join(lines)


def excused_table():
    """The inputs on which a miss with a warning is no failure."""
    lines, results = [], saved()
    for case in (case for case in all_cases() if case.warning_passes):
        (row,) = (row for row in results[case.plugin, case.method] if row["input"] == case.input)
        shares = " | ".join(f"{row[key]:.1%}" for key in ("missed", "warned", "failed", "covered"))
        lines.append(f"| `{case.plugin}`, `{case.method}` | {case.input} | {shares} |\n")
    return EXCUSED_HEADER + "".join(lines)


def plot():
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator, NullLocator

    curves = {}
    for (plugin, method), rows in saved().items():
        if swept := [row for row in rows if "smaller" in row]:
            row = max(swept, key=lambda row: row["smaller"][0]["high_error"])
            curves.setdefault(plugin, {})[method] = [*row["smaller"], row]
    figure, axes = plt.subplots(-(-len(curves) // 3), 3, figsize=(11, 9), layout="constrained")
    for axis, (plugin, methods) in zip(axes.flat, curves.items(), strict=False):
        for method, points in methods.items():
            errors = [max(point["high_error"] / point["eps"], 0.01) for point in points]
            axis.loglog([point["memory"] / 1000 for point in points], errors, "o-", label=method)
        axis.axhline(1, color="black", linestyle=":")
        axis.set(title=plugin, xlabel="state (kB)", ylabel="error / eps")
        for scale in (axis.xaxis, axis.yaxis):
            low, high = scale.get_view_interval()
            scale.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 2, 5)))
            scale.set_major_formatter("{x:g}")
            scale.set_minor_locator(NullLocator())
        axis.legend(fontsize="x-small", framealpha=0.6)
    for axis in axes.flat[len(curves) :]:
        axis.set_visible(False)
    figure.savefig(DOCS / "images" / "accuracy.png", dpi=80)


if __name__ == "__main__":
    page = DOCS / "accuracy.md"
    text = re.sub(r"\| Plugin \| Method .*\n(\|.*\n)+", table(), page.read_text())
    page.write_text(re.sub(r"\| Method \| Input .*\n(\|.*\n)+", excused_table(), text))
    plot()
