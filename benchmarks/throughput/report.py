"""The tables and the chart, from a run's readings."""

from collections import defaultdict
from statistics import median

from benchmarks.rig import RESULTS, ROOT, table, verdict

CHART = ROOT / "docs" / "images" / "throughput.svg"
#: Each topic's title, and the least ratio to the faster of Flink and Kafka Streams.
GOALS = {
    "narrow-json": ("Three numbers, JSON", 5),
    "narrow-msgpack": ("Three numbers, msgpack", 5),
    "flows-json": ("Flow records, JSON", 3),
    "flows-avro": ("Flow records, Avro", 3),
    "flows-protobuf": ("Flow records, Protobuf", 3),
    "flows-zstd": ("Flow records, JSON with zstd", 3),
    "debezium-json": ("Debezium events, JSON", 3),
    "debezium-avro": ("Debezium events, Avro", 3),
    "orders-sql": ("Nested orders through SQL", 2),
}
#: The least share of `residual`'s rate for another plugin.
PLUGIN_GOAL = 0.7
#: A reading of fewer seconds may show a queue draining, and not the steady rate.
SHORTEST = 0.5
VARIANTS = {
    "blocks": "Packed blocks of 10,000 updates",
    "lz4": "lz4",
    "batches-of-ten": "Producer batches of ten records",
    "transactional": "Transactional, with one transaction in ten aborted",
}
READERS = {
    "sketchd": "sketchd",
    "flink": "Flink",
    "kafka-streams": "Kafka Streams",
    "confluent-kafka": "confluent-kafka, msgspec and NumPy",
    "quix-streams": "Quix Streams",
    "limit": "The limit",
}
FIGURES = "rate", "cpu_ns", "span", "start"
COLOURS = {"sketchd": "#1f6feb", "flink": "#57606a", "kafka-streams": "#afb8c1"}


def summarise(readings):
    """Medians by topic and then by reader, with the rate of each round."""
    groups, summary = defaultdict(list), defaultdict(dict)
    for reading in readings:
        groups[reading["topic"], reading["reader"]].append(reading)
    for (topic, reader), rounds in groups.items():
        medians = {key: median(r[key] for r in rounds) for key in FIGURES}
        summary[topic][reader] = rounds[0] | medians | {"rates": [r["rate"] for r in rounds]}
    return summary


def fastest_peer(found):
    peers = [reading for reading in found.values() if reading["role"] == "peer"]
    return max(peers, key=lambda peer: peer["rate"], default=None)


def ratio(ours, theirs):
    return ours["rate"] / theirs["rate"] if ours and theirs else None


def figure(number):
    """Three digits, and nothing for what the run left out."""
    return "" if number is None else f"{number:#.3g}".rstrip(".")


def millions(reading):
    return figure(reading and reading["rate"] / 1e6)


def cpu(reading):
    return f"{reading['cpu_ns']:,.0f}" if reading else ""


def against(ours, theirs, goal):
    if not (ours and theirs):
        return ""
    is_short = min(ours["span"], theirs["span"]) < SHORTEST
    return f"{goal}: {'too short to tell' if is_short else verdict(ratio(ours, theirs) >= goal)}"


def beside_peers(summary):
    readers = "sketchd", "flink", "kafka-streams", "limit"
    rows = []
    for label, (title, goal) in GOALS.items():
        if found := summary[label]:
            ours, peer = found.get("sketchd"), fastest_peer(found)
            rates, times = [millions(found.get(name)) for name in readers], ratio(ours, peer)
            rounds = zip(ours["rates"], peer["rates"], strict=True) if times else ()
            ratios = sorted(mine / theirs for mine, theirs in rounds)
            span = f"{ratios[0]:.2g}–{ratios[-1]:.2g}" if ratios else ""
            size = next(iter(found.values()))["bytes"]
            rows.append([title, size, *rates, figure(times), span, against(ours, peer, goal)])
    titles = [READERS[name] for name in readers]
    return ["Million messages a second", "Bytes", *titles, "Ratio", "By round", "Goal"], rows


def processor_time(summary):
    rows = [
        [title, *(cpu(summary[label].get(name)) for name in COLOURS)]
        for label, (title, _) in GOALS.items()
        if summary[label].keys() & COLOURS.keys()
    ]
    return ["CPU ns a message", *(READERS[name] for name in COLOURS)], rows


def plugins(summary):
    flows, rows = summary["flows-json"], []
    for name, found in flows.items():
        if found["role"] == "plugin":
            residual = flows.get("sketchd")
            judged = figure(ratio(found, residual)), against(found, residual, PLUGIN_GOAL)
            rows.append([f"`{name}`", millions(found), cpu(found), *judged])
    return ["Plugin", "Million messages/s", "CPU ns each", "Share of `residual`'s", "Goal"], rows


def narrow_readers(summary):
    json, msgpack = summary["narrow-json"], summary["narrow-msgpack"]
    rows = [
        [title, millions(json.get(name)), millions(msgpack.get(name)), f"{either['start']:.1f}"]
        for name, title in READERS.items()
        if (either := json.get(name) or msgpack.get(name))
    ]
    return ["Reader", "JSON, million/s", "msgpack, million/s", "Start-up, s"], rows


def variants(summary):
    plain = summary["narrow-msgpack"].get("sketchd")
    rows = [
        [title, millions(found), cpu(found), figure(ratio(found, plain))]
        for label, title in VARIANTS.items()
        if (found := summary[label].get("sketchd"))
    ]
    return ["Topic", "Million updates/s", "CPU ns each", "Share"], rows


def print_tables(readings):
    summary = summarise(readings)
    for make in (beside_peers, processor_time, plugins, narrow_readers, variants):
        header, rows = make(summary)
        if rows:
            table(header, rows)


def draw(readings, source):
    """The full run's chart goes to the docs, and any other beside its readings."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    summary = summarise(readings)
    labels = [k for k in GOALS if "sketchd" in summary[k] and fastest_peer(summary[k])]
    chart = Figure(figsize=(7.5, 1.2 + 0.6 * len(labels)), layout="constrained")
    axes = chart.subplots()
    for place, (name, colour) in enumerate(COLOURS.items()):
        topics = {at: summary[label] for at, label in enumerate(labels) if name in summary[label]}
        ratios = [ratio(found[name], fastest_peer(found)) for found in topics.values()]
        places = [at + 0.27 * (place - 1) for at in topics]
        bars = axes.barh(places, ratios, 0.27, color=colour, label=READERS[name])
        texts = [f"{millions(found[name])} million/s" for found in topics.values()]
        if name == "sketchd":
            texts = [f"{times:.2g}×, {text}" for times, text in zip(ratios, texts, strict=True)]
        axes.bar_label(bars, texts, padding=3, fontsize=8)
    axes.set_yticks(range(len(labels)), [GOALS[label][0] for label in labels])
    axes.invert_yaxis()
    axes.margins(x=0.25, y=0.01)
    axes.set_xlabel("messages a second, as a multiple of the faster peer's")
    axes.spines[["top", "right"]].set_visible(False)
    chart.legend(loc="outside upper center", ncols=len(COLOURS), frameon=False)
    path = CHART if source.resolve() == RESULTS / "throughput.json" else source.with_suffix(".svg")
    with rc_context({"svg.hashsalt": "sketchd", "svg.fonttype": "none"}):
        chart.savefig(path, metadata={"Date": None})
