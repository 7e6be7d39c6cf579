"""The `sketchd` command. Commands import what they need when they run, to keep `--help` quick."""

import logging
import os
import sys
import threading
from contextlib import suppress
from typing import NoReturn

import click

from sketchd.cli import compiling, demo, init, inspecting, running, streaming
from sketchd.cli.logs import log_format_option, say, start_logging
from sketchd.errors import SketchdError


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sketchd")
@click.option("-v", "--verbose", is_flag=True, help="Log the Kafka client's warnings too.")
@log_format_option
def cli(verbose: bool) -> None:
    """Streaming linear algebra over Kafka, with error bounds. Start with `sketchd demo`."""
    start_logging(verbose)


for _command in (
    demo.demo,
    init.init,
    running.run,
    running.broker,
    compiling.compile_ahead,
    streaming.produce,
    streaming.tail,
    inspecting.plan,
    inspecting.plugins,
    inspecting.snapshot,
):
    cli.add_command(log_format_option(_command))  # Before the command's name, or after it.


def main() -> None:
    try:
        cli()
    except SketchdError as error:
        say(str(error), logging.ERROR)
        _exit(error.exit_code)
    except SystemExit as done:
        _exit(done.code if isinstance(done.code, int) else 1)


def _exit(code: int) -> NoReturn:
    if not any(thread.name.startswith("sketchd-") for thread in threading.enumerate()):
        sys.exit(code)
    # All is saved and closed. Threads stuck in a plugin or on a dead broker must not delay us.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(code)
