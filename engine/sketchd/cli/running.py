"""Commands that run something until it ends or is interrupted."""

import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sketchd.cli.arguments import Interruption, config_argument, files_option, stream_paths
from sketchd.cli.logs import say
from sketchd.errors import SketchdError

if TYPE_CHECKING:
    from sketchd.output.estimate import Sink
    from sketchd.service import Role


@click.command()
@config_argument
@click.option("--until-end", is_flag=True, help="Stop at the present end, and print the estimates.")
@files_option
@click.option("--role", type=click.Choice(["worker", "reducer"]), help="Take a part in scale-out.")
@click.option("--accept-loss", is_flag=True, help="Go on although the log has lost data.")
def run(
    config_path: Path,
    until_end: bool,
    files: tuple[str, ...],
    role: "Role | None",
    accept_loss: bool,
) -> None:
    """Keep the configured sketches current, and publish their estimates."""
    if files and role:
        raise click.UsageError("--role needs Kafka, so it cannot go with --file")
    paths, interruption = stream_paths(files), Interruption()

    gc.disable()  # What loads now stays for good, and collecting it would only slow the start.
    from sketchd import service
    from sketchd.compiling import background
    from sketchd.config import load_config
    from sketchd.files.job_config import load_for_files
    from sketchd.output.terminal import Printer
    from sketchd.run.tuning import tune_process

    tune_process()
    config = load_for_files(config_path, paths) if paths else load_config(config_path)
    stop = interruption.stop
    gc.freeze()
    gc.enable()
    status, printer = service.new_status(config), Printer(stop)
    is_finite = until_end or bool(paths)
    # An endless run prints only for a person: a pipe that nobody drains would block it.
    sinks: list[Sink] = [printer] if sys.stdout.isatty() else []
    if is_finite:
        sinks = [service.LastEstimates(printer, status)]
    else:
        background.start()
    if paths:
        service.run_on_files(config, paths, stop, sinks, status=status, accept_loss=accept_loss)
    else:
        service.run_on_kafka(
            config,
            stop,
            sinks,
            status=status,
            role=role or "engine",
            until_end=until_end,
            accept_loss=accept_loss,
        )
    if printer.error:
        raise printer.error
    if interruption.happened and is_finite:
        raise SketchdError("interrupted before the end")


@click.command()
@click.option("--port", type=click.IntRange(1, 65535), default=9092, show_default=True)
def broker(port: int) -> None:
    """Run a single Apache Kafka node on loopback. Its data goes when it stops."""
    from sketchd.broker import real_kafka

    stop = Interruption().stop
    with real_kafka(port=port) as address:
        click.echo(address)
        say(f"Kafka is running at {address}; Ctrl-C stops it.")
        stop.wait()
