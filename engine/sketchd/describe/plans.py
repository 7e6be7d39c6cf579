"""What a sketch will cost and promise, before it has seen any data."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from sketchd.api.answer import Extent
from sketchd.api.sketch import Shape
from sketchd.baselines.group import GroupBaseline
from sketchd.config import Config, SketchSpec
from sketchd.errors import ConfigError, suggest
from sketchd.output.terminal import promise, size

_ROWS, _COLS, _ENTRIES_PER_ROW = 1_000_000, 10_000, 100
_VALUES_PER_CATEGORY = 10


def check_names(config: Config, streams: Iterable[str]) -> None:
    for name in {*streams} - {"", *config.streams}:
        raise ConfigError(f"no stream {name!r}. {suggest(name, config.streams)}")


def extents(
    config: Config, rows: dict[str, int], cols: dict[str, int], entries: dict[str, int]
) -> dict[str, Extent]:
    """Each stream's counts: its own, else those given for all (under ""), else a guess."""
    check_names(config, [*rows, *cols, *entries])
    found = {}
    for name, stream in config.streams.items():
        height = rows.get(name) or rows.get("", _ROWS)
        listed, categories = len(stream.columns or ()), len(stream.categories or ())
        width = listed or cols.get(name) or cols.get("", _COLS)
        if categories:
            width = cols.get(name) or cols.get("", listed + categories * _VALUES_PER_CATEGORY)
        width = 1 if stream.shape is Shape.VECTOR else width
        guess = height * (listed + categories or _ENTRIES_PER_ROW)
        found[name] = Extent(
            height, width, min(entries.get(name) or entries.get("", guess), height * width)
        )
    return found


def plan(
    spec: SketchSpec, extents: dict[str, Extent], ids: dict[str, int] | None = None
) -> dict[str, Any]:
    """`ids` counts those of `latest` and `counter`, for a stream or (under "") for all."""
    sketch = spec.recipe.sketched()
    inputs = {view.stream: extents[view.stream] for view in spec.views}
    counts = [extents[view.stream] for view in spec.views]
    # A window also keeps the one before it, and the pane that is filling.
    panes = spec.window.size_ms // spec.window.step_ms + 1 if spec.window else 1
    copies = panes * (spec.max_groups if spec.grouped else 1)
    bound, tables = sketch.lower_bound(counts), _tables(spec, extents, ids or {})
    baselines = _baseline_bytes(spec)
    return {
        "sketch": spec.name,
        "plugin": sketch.plugin,
        "method": sketch.method,
        "inputs": {name: asdict(extent) for name, extent in inputs.items()},
        "size": getattr(sketch, "size", None),
        "copies": copies,
        "memory_bytes": copies * int(sketch.memory(counts)) + _table_bytes(tables) + baselines,
        "baseline_bytes": baselines,
        "tables": tables,
        "replay_bytes": int(sketch.replay_memory(counts)),
        "exact_start": spec.recipe.starts_exact,
        "exact_bytes": sum(map(_exact_bytes, inputs.values())),
        "passes": sketch.passes,
        "guarantee": asdict(sketch.guarantee()),
        "lower_bound": bound and asdict(bound),
    }


def _tables(
    spec: SketchSpec, extents: dict[str, Extent], ids: dict[str, int]
) -> list[dict[str, Any]]:
    """What `latest` and `counter` keep. With no count given, a row or an entry has an id."""
    if not spec.is_stateful:
        return []
    from sketchd.decode.differences.factory import new_differencers

    tables, streams = [], dict(zip(spec.views, spec.streams, strict=True))
    for view, differencer in new_differencers(spec).items():
        extent = extents[view.stream]
        guess = extent.rows if streams[view].columns else extent.entries
        count = ids.get(view.stream) or ids.get("", guess)
        if needed := differencer.planned_memory(count):
            tables.append({"stream": view.stream, "ids": count, "bytes": needed})
    return tables


def _baseline_bytes(spec: SketchSpec) -> int:
    groups = spec.max_groups if spec.grouped else 1
    return groups * GroupBaseline(spec, 0).memory() if spec.has_baseline else 0


def _table_bytes(tables: list[dict[str, Any]]) -> int:
    return sum(table["bytes"] for table in tables)


def _exact_bytes(extent: Extent) -> int:
    """The smaller of a dense and a compressed sparse matrix, with 8 bytes for each key."""
    cells = min(8 * extent.rows * extent.cols, 12 * extent.entries + 4 * extent.rows)
    return cells + 8 * (extent.rows + extent.cols)


def as_facts(plan: dict[str, Any]) -> tuple[str, dict[str, str]]:
    memory, exact, bound = plan["memory_bytes"], plan["exact_bytes"], plan["lower_bound"]
    panes = memory - _table_bytes(plan["tables"]) - plan["baseline_bytes"]
    each, replay = panes // plan["copies"], plan["replay_bytes"]
    whole = "one sketch and its replay" if replay else "one sketch"
    facts = {
        "assuming": "\n".join(
            f"{name}: {e['rows']:,} rows × {e['cols']:,} cols, {e['entries']:,} entries"
            for name, e in plan["inputs"].items()
        ),
        "memory": size(memory)
        + (
            f", at most: {plan['copies']:,} panes and groups of {size(each)}"
            if plan["copies"] > 1
            else ""
        )
        + (f" (size {plan['size']:,})" if plan["size"] else ""),
        "exact data": f"{size(exact)}, {exact / (each + replay):,.3g} times {whole}",
        "passes": "1"
        if plan["passes"] == 1
        else f"up to {plan['passes']}, "
        + ("over the kept rows" if plan["tables"] else "so the topic must keep its data"),
    }
    for table in plan["tables"]:
        facts["memory"] += (
            f"\nof which {size(table['bytes'])} for the {table['ids']:,} ids of {table['stream']}"
        )
    if plan["baseline_bytes"]:
        facts["memory"] += f"\nof which {size(plan['baseline_bytes'])} for baselines"
    if plan["passes"] > 1:
        facts["replay"] = (
            f"about {size(replay)} more, for each estimate under way"
            if replay
            else "takes more memory"
        )
    if plan["exact_start"]:
        facts["start"] = (
            "exact: it keeps the entries until the sketch is smaller, or an exact answer too slow"
        )
    facts["promise"] = promise(plan["guarantee"])
    if bound:
        verdict = (
            "; no sketch could be much smaller" if each + replay <= 10 * bound["bytes"] else ""
        )
        if plan["passes"] > 1 and each + replay < bound["bytes"]:
            verdict = "; the passes' working memory counts towards it"
        facts["lower bound"] = (
            f"{bound['formula']}, about {size(bound['bytes'])} ({bound['source']}){verdict}"
        )
    if exact <= each and plan["exact_start"]:
        facts["start"] += ". At these counts the exact data would be smaller"
    elif exact <= each + replay:
        facts["warning"] = (
            f"the exact data would be smaller than {whole}; raise eps, or keep the data"
        )
    return f"{plan['sketch']}  {plan['plugin']}/{plan['method']}", facts
