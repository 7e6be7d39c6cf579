"""What a snapshot holds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sketchd.checkpoint.locations import read_location
from sketchd.checkpoint.merging import open_state
from sketchd.checkpoint.snapshot import VERSION
from sketchd.errors import ConfigError
from sketchd.log import describe, flatten
from sketchd.output.estimate import timestamp
from sketchd.output.terminal import brief, size


def contents(location: str | Path, options: Mapping[str, str] = {}) -> list[dict[str, Any]]:
    """The file, and then each sketch."""
    stored = read_location(location, options)
    snapshot = stored.snapshot
    items: list[dict[str, Any]] = [
        {
            "file": stored.name,
            "version": VERSION,
            "bytes": stored.size,
            "time": snapshot.time,
            "topics": snapshot.topics,
            "dead_letters": len(snapshot.dead_letters),
        }
    ]
    for name, record in snapshot.sketches.items():
        saved = record["tally"]
        item = {
            "sketch": name,
            **record["definition"],
            **saved["counts"],
            "panes": len(saved["panes"]),
        }
        item |= {key: saved[key] for key in ("origin", "offsets", "absorbed")}
        items.append({**item, "estimates": [], "warnings": list(saved["notes"])})
        try:
            state = open_state(name, record)
        except ConfigError as error:
            items[-1]["warnings"].append(f"no estimate: {error}")
            continue
        if state.spec.passes > 1:
            items[-1]["warnings"].append("no estimate: this method must read the log again")
            continue
        for frozen in state.freeze_remaining():
            answer = frozen.pane.sketch.estimate()
            if state.baselines:
                answer = state.baselines.compare(frozen, answer)
            window = None
            if state.spec.window and frozen.span:
                window = {"start": timestamp(frozen.span.start), "end": timestamp(frozen.span.end)}
            items[-1]["estimates"].append({"group": frozen.group, "window": window, **vars(answer)})
    return items


def as_facts(item: dict[str, Any]) -> tuple[str, dict[str, str]]:
    if "file" in item:
        return item["file"], {
            "written": f"{item['time']}, format {item['version']}, {size(item['bytes'])}",
            "topics": "\n".join(
                f"{name} ({identity})" for name, identity in item["topics"].items()
            ),
            "dead letters": f"{item['dead_letters']} not yet delivered",
        }
    facts = {
        "parameters": ", ".join(
            f"{k} = {v}" for k, v in {**item["params"], "seed": item["seed"]}.items()
        ),
        "covers": describe(flatten(item["origin"]), flatten(item["offsets"])) or "nothing yet",
        "read": f"{item['updates']:,} updates, {item['rejected']:,} messages rejected",
    }
    if item["absorbed"]:
        facts["merged in"] = f"{len(item['absorbed'])} other ranges"
    warnings = list(item["warnings"])
    if len(item["estimates"]) == 1:
        facts |= {name: brief(value) for name, value in item["estimates"][0]["result"].items()}
        warnings += item["estimates"][0]["warnings"]
    elif item["estimates"]:
        facts["estimates"] = f"{len(item['estimates'])}, by group or window; --json prints them"
    if warnings:
        facts["warning"] = "\n".join(warnings)
    return f"{item['sketch']}  {item['plugin']}/{item['method']}", facts
