"""Commands that write to the input topics and read the output topic."""

from contextlib import suppress
from pathlib import Path

import click

from sketchd.cli.arguments import config_argument, stream_paths
from sketchd.cli.logs import say


@click.command()
@config_argument
@click.argument("files", nargs=-1, required=True, metavar="STREAM=PATH...")
@click.option("--partitions", type=click.IntRange(1), help="For a topic that has to be made.")
@click.option(
    "--per-message",
    type=click.IntRange(1),
    default=500,
    show_default=True,
    help="The most records to put in one message.",
)
def produce(
    config_path: Path, files: tuple[str, ...], partitions: int | None, per_message: int
) -> None:
    """Send files to their streams' topics."""
    from sketchd.config import load_config
    from sketchd.upload import upload

    config = load_config(config_path)
    for stream, path in stream_paths(files).items():
        sent = upload(config, stream, path, partitions or -1, per_message)
        say(f"sent {sent:,} records to {config.streams[stream].topic}")


@click.command()
@config_argument
@click.option("--sketch", metavar="NAME", help="Show this sketch alone.")
@click.option("--new", is_flag=True, help="Skip the estimates that are already there.")
@click.option("--until-end", is_flag=True, help="Stop at the present end.")
def tail(config_path: Path, sketch: str | None, new: bool, until_end: bool) -> None:
    """Print the estimates on the output topic, and those that follow."""
    from sketchd.config import load_config
    from sketchd.errors import ConfigError, suggest
    from sketchd.kafka.estimates import read_estimates
    from sketchd.output.terminal import Printer

    config, printer = load_config(config_path), Printer()
    if sketch is not None and sketch not in config.sketches:
        raise ConfigError(f"--sketch: unknown {sketch!r}. {suggest(sketch, config.sketches)}")
    with suppress(KeyboardInterrupt):
        for estimate in read_estimates(config, sketch, history=not new, follow=not until_end):
            printer.publish(estimate)
