"""Tables, targets and the chart, from a run's readings."""

from collections import defaultdict
from statistics import median

from benchmarks.rig import RESULTS, ROOT, table, verdict
from benchmarks.throughput.topics import COMMON, TOPICS

CHART = ROOT / "docs" / "images" / "throughput.svg"
TITLES = {
    "confluent-kafka": "confluent-kafka, NumPy",
    "kafka-python": "kafka-python (decodes only)",
    "quix-streams": "Quix Streams",
    "kafka-streams": "Kafka Streams, 1 thread",
    "kafka-streams-2-threads": "Kafka Streams, 2 threads",
    "java-consumer": "Java consumer (reads only)",
    "fetch-only": "The limit (fetches only)",
}
COLOURS = {"sketchd": "#1f6feb", "peer": "#6e7781", "reference": "#d0d7de"}


def summarise(readings):
    """Medians by (topic, reader), with the slowest and the fastest rate."""
    groups = defaultdict(list)
    for reading in readings:
        groups[reading["topic"], reading["reader"]].append(reading)
    return {
        pair: {
            **{key: median(run[key] for run in runs) for key in ("rate", "cpu_ns", "start")},
            "low": min(run["rate"] for run in runs),
            "high": max(run["rate"] for run in runs),
            "role": runs[0]["role"],
        }
        for pair, runs in groups.items()
    }


def targets(summary):
    """Yields sketchd's topic, the (topic, reader) that it is held against, and the least ratio."""
    for topic, over_peers, over_java in (("msgpack", 10, 1.5), ("json", 6, 1)):
        peers = [pair for pair in summary if pair[0] == topic and summary[pair]["role"] == "peer"]
        yield topic, max(peers, key=lambda pair: summary[pair]["rate"], default=None), over_peers
        yield topic, (topic, "java-consumer"), over_java
    yield "msgpack", ("msgpack", "kafka-python"), 25
    for label, topic in TOPICS.items():
        if label not in COMMON:
            yield label, (topic.format, "sketchd"), 3 if label == "blocks" else 0.5


def print_tables(readings):
    summary = summarise(readings)
    table(
        ["Topic", "Reader", "Million updates/s", "Range", "CPU ns/update", "Start-up, s"],
        [
            [
                topic,
                TITLES.get(reader, reader),
                f"{found['rate'] / 1e6:.2f}",
                f"{found['low'] / 1e6:.2f}–{found['high'] / 1e6:.2f}",
                f"{found['cpu_ns']:,.0f}",
                f"{found['start']:.1f}",
            ]
            for (topic, reader), found in summary.items()
        ],
    )
    rows = []
    for topic, rival, least in targets(summary):
        if (ours := summary.get((topic, "sketchd"))) and (theirs := summary.get(rival)):
            ratio, cost = ours["rate"] / theirs["rate"], theirs["cpu_ns"] / ours["cpu_ns"]
            against = TITLES.get(rival[1], f"sketchd on {rival[0]}")
            cells = f"{cost:.2f}×", f"{ratio:.2f}×", f"{least}×", verdict(ratio >= least)
            rows.append([topic, against, *cells])
    if rows:
        table(["sketchd on", "Against", "Updates per CPU second", "Rate", "Target", ""], rows)


def draw(readings, source):
    """The full run's chart goes to the docs, and any other beside its readings."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    summary = summarise(readings)
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    panels = figure.subplots(len(COMMON), sharex=True)
    for axes, topic in zip(panels, COMMON, strict=True):
        bars = sorted(
            (found["rate"] / 1e6, TITLES.get(reader, reader), COLOURS[found["role"]])
            for (label, reader), found in summary.items()
            if label == topic
        )
        rates, titles, colours = zip(*bars, strict=True) if bars else ((), (), None)
        axes.bar_label(axes.barh(titles, rates, color=colours), fmt="%.2f", padding=3)
        axes.set_title(f"{topic.replace('json', 'JSON')}, one update per message", loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("million updates a second")
    path = CHART if source.resolve() == RESULTS / "throughput.json" else source.with_suffix(".svg")
    path.parent.mkdir(exist_ok=True)
    with rc_context({"svg.hashsalt": "sketchd", "svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})
