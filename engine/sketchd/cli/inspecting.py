"""Commands that describe a config, the installed plugins, or snapshots."""

from pathlib import Path
from typing import Any

import click

from sketchd.cli.arguments import config_argument, files_option, stream_paths

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")


class Count(click.ParamType):  # type: ignore[type-arg]
    """A rough count such as 1e6, for every stream or, as STREAM=1e6, for one."""

    name = "[stream=]count"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, int]:
        stream, _, number = str(value).rpartition("=")
        try:
            count = int(float(number.replace(",", "")))
        except (ValueError, OverflowError):
            count = 0
        if count <= 0:
            self.fail(f"{value!r} is not a positive count, such as 50000 or ratings=1e6")
        return stream, count


Counts = tuple[tuple[str, int], ...]


@click.command()
@config_argument
@click.option("--rows", type=Count(), multiple=True, help="Distinct row keys, or a vector's keys.")
@click.option("--cols", type=Count(), multiple=True, help="Distinct column keys.")
@click.option("--entries", type=Count(), multiple=True, help="Entries that are not zero.")
@click.option("--ids", type=Count(), multiple=True, help="Distinct ids of `latest` or `counter`.")
@click.option("--sample", is_flag=True, help="Also show real messages beside their updates.")
@files_option
@json_option
def plan(
    config_path: Path,
    rows: Counts,
    cols: Counts,
    entries: Counts,
    ids: Counts,
    sample: bool,
    files: tuple[str, ...],
    as_json: bool,
) -> None:
    """Check a config, and print each sketch's memory, passes and promise."""
    from sketchd.config import load_config
    from sketchd.describe import plans

    if paths := stream_paths(files):
        from sketchd.files.job_config import load_for_files
    config = load_for_files(config_path, paths) if paths else load_config(config_path)
    extents = plans.extents(config, dict(rows), dict(cols), dict(entries))
    plans.check_names(config, dict(ids))
    planned = [plans.plan(spec, extents, dict(ids)) for spec in config.sketches.values()]
    _show(planned, plans.as_facts, as_json)
    if sample or paths:
        from sketchd.sampling import preview

        _show(preview.previews(config, paths), preview.as_facts, as_json)


@click.command()
@click.argument("names", nargs=-1, metavar="[PLUGIN]...")
@json_option
def plugins(names: tuple[str, ...], as_json: bool) -> None:
    """List the installed plugins, with their methods and parameters."""
    from sketchd.describe import catalog

    _show(catalog.catalog(names), catalog.as_facts, as_json)


@click.group()
def snapshot() -> None:
    """Look into snapshots, or add them."""


snapshot_path = click.Path(exists=True, path_type=Path)


@snapshot.command()
@click.argument("path", type=snapshot_path)
@json_option
def show(path: Path, as_json: bool) -> None:
    """Describe a snapshot, or the newest in a state folder, with its estimates."""
    from sketchd.describe import snapshots

    _show(snapshots.contents(path), snapshots.as_facts, as_json)


@snapshot.command()
@click.argument("paths", nargs=-1, required=True, type=snapshot_path, metavar="PATH...")
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), help="A new file.")
def merge(paths: tuple[Path, ...], output: Path) -> None:
    """Add the snapshots of separate sites."""
    from sketchd.checkpoint.merging import merge_snapshots
    from sketchd.checkpoint.snapshot import read_snapshot, write_snapshot
    from sketchd.checkpoint.store import newest_snapshot
    from sketchd.errors import StateError

    if len(paths) < 2:
        raise click.UsageError("give two snapshots or more")
    if output.exists():
        raise click.UsageError(f"{output} exists; name a new file")
    merged = merge_snapshots([read_snapshot(newest_snapshot(path)) for path in paths])
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        write_snapshot(merged, output)
    except OSError as error:
        raise StateError(f"cannot write {output}: {error.strerror}") from None
    click.echo(f"wrote {output}", err=True)


def _show(items: list[dict[str, Any]], as_facts: Any, as_json: bool) -> None:
    from rich.console import Console

    from sketchd.output.estimate import encode
    from sketchd.output.terminal import fact_table

    console = Console()
    if not console.is_terminal:
        console.width = 120
    for item in items:
        if as_json:
            click.echo(encode(item))
        else:
            console.print(fact_table(*as_facts(item)), "")
