"""Arguments and signal handling that several commands share."""

import signal
from collections.abc import Iterable
from pathlib import Path
from threading import Event, Thread

import click

config_argument = click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
files_option = click.option(
    "--file",
    "files",
    multiple=True,
    metavar="STREAM=PATH",
    help="Read a file, or a folder or a pattern of Parquet files, and not Kafka.",
)


def stream_paths(pairs: Iterable[str]) -> dict[str, Path]:
    paths = {}
    for pair in pairs:
        stream, _, path = pair.partition("=")
        if not (stream and path):
            raise click.UsageError(f"write {pair!r} as STREAM=PATH, such as ratings=ratings.csv")
        if stream in paths:
            raise click.UsageError(f"the stream {stream!r} is given twice; it takes one path")
        paths[stream] = Path(path).expanduser()
        if not (paths[stream].exists() or set(path) & set("*?[")):
            raise click.UsageError(f"the file {path} does not exist")
    return paths


class Interruption:
    """SIGINT and SIGTERM set `stop`. A second one ends the process at once."""

    def __init__(self) -> None:
        self.stop, self.happened = Event(), False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        self.happened = True
        # The interrupted thread may hold the event's lock.
        Thread(target=self.stop.set).start()
