"""The `sketchd` command. Commands import what they need when they run, to keep `--help` quick."""

import logging
import os
import sys
import threading
from contextlib import suppress
from typing import NoReturn

import click

from sketchd.cli import demo, init, inspecting, running, streaming
from sketchd.errors import SketchdError


class _OneLine(logging.Formatter):
    """Keys and reasons come from messages, so they must not start lines or drive a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        line = super().formatMessage(record)
        return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sketchd")
@click.option("-v", "--verbose", is_flag=True, help="Log the Kafka client's warnings too.")
def cli(verbose: bool) -> None:
    """Streaming linear algebra over Kafka, with error bounds. Start with `sketchd demo`."""
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("sketchd").setLevel(logging.INFO)
    # At debug level the client would log SASL exchanges, so no flag goes that far.
    logging.getLogger("kafka").setLevel(logging.WARNING if verbose else logging.CRITICAL)


for _command in (
    demo.demo,
    init.init,
    running.run,
    running.broker,
    streaming.produce,
    streaming.tail,
    inspecting.plan,
    inspecting.plugins,
    inspecting.snapshot,
):
    cli.add_command(_command)


def main() -> None:
    try:
        cli()
    except SketchdError as error:
        click.echo(f"sketchd: {error}", err=True)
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
