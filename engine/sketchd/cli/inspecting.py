"""Commands that describe a config, the installed plugins, or snapshots."""

from pathlib import Path
from typing import Any

import click

from sketchd.cli.arguments import config_argument, files_option, stream_paths
from sketchd.cli.logs import say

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


class Location(click.Path):
    """A `Path`, or the text of a URL in an object store."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if "://" not in str(value):
            return Path(str(super().convert(value, param, ctx)))
        from sketchd.config.values import store_url

        try:
            return store_url(value)
        except ValueError as error:
            self.fail(f"a URL {error}")


store_option = click.option(
    "--config",
    "config_path",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Reach URLs with this config's state.store, besides the environment.",
)


@snapshot.command()
@click.argument("path", type=Location(exists=True))
@store_option
@json_option
def show(path: Path | str, config_path: Path | None, as_json: bool) -> None:
    """Describe a snapshot, or the newest in a state folder or at a URL, with its estimates."""
    from sketchd.describe import snapshots

    _show(snapshots.contents(path, _store_options(config_path)), snapshots.as_facts, as_json)


@snapshot.command()
@click.argument("paths", nargs=-1, required=True, type=Location(exists=True), metavar="PATH...")
@click.option("-o", "--output", required=True, type=Location(), help="A new file or URL.")
@store_option
def merge(paths: tuple[Path | str, ...], output: Path | str, config_path: Path | None) -> None:
    """Add the snapshots of separate sites, given as paths or URLs."""
    from sketchd.checkpoint.locations import read_location, write_location
    from sketchd.checkpoint.merging import merge_snapshots

    if len(paths) < 2:
        raise click.UsageError("give two snapshots or more")
    if isinstance(output, Path) and output.exists():
        raise click.UsageError(f"{output} exists; name a new file")
    options = _store_options(config_path)
    merged = merge_snapshots([read_location(path, options).snapshot for path in paths])
    write_location(merged, output, options)
    say(f"wrote {output}")


def _store_options(config_path: Path | None) -> dict[str, str]:
    from sketchd.config.loading import load_state_table

    return load_state_table(config_path).options if config_path else {}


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
