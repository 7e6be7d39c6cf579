"""What the demo shows: a live table on a terminal, and JSON Lines of it in a pipe."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from sketchd.demo.exact import Comparison
from sketchd.output.estimate import encode
from sketchd.output.terminal import printable, size

# The engine's routine lines would bury the story. These two have something to add to it.
_CHATTY = ("sketchd.broker", "sketchd.monitor.alerts")


class Screen(logging.Handler):
    """The story goes to standard error, a line at a time, above the table."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, highlight=False)
        self._live = Live(console=self._console, transient=True, redirect_stdout=False)
        self._last: RenderableType | None = None

    @contextmanager
    def open(self) -> Iterator[None]:
        logger = logging.getLogger("sketchd")
        logger.addHandler(self)
        logger.propagate = False
        if self._console.is_terminal:
            self._live.start()
        try:
            yield
        finally:
            self._live.stop()
            logger.removeHandler(self)
            logger.propagate = True
            if self._last:
                self._console.print(self._last)

    def say(self, line: str, style: str = "") -> None:
        self._console.print(Text(line, style), soft_wrap=True)

    def wait(self, line: str) -> None:
        """Say what is being waited for, until the next thing is shown."""
        if self._console.is_terminal:
            self._live.update(Spinner("dots", Text(line)))
        else:
            self.say(line)

    def compare(
        self, title: str, updates: int, rows: Sequence[Comparison], pairs: tuple[str, str]
    ) -> None:
        """`pairs` names the busiest pair of hosts, by the sketch and exactly."""
        found, true = (pair.replace("|", " → ") for pair in pairs)
        verdict = "which is right" if found == true else f"but {true} is ahead"
        self._last = Group(
            Text.assemble("\n", (title, "bold"), f" · {updates:,} updates"),
            _table(rows),
            Text(f"The sketch names {found} as busiest, {verdict}.", "dim"),
        )
        self._live.update(self._last)
        if not sys.stdout.isatty():
            lines = (encode({"updates": updates, **row._asdict()}) + b"\n" for row in rows)
            sys.stdout.buffer.write(b"".join(lines))
            sys.stdout.flush()

    def emit(self, record: logging.LogRecord) -> None:
        line = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            self.say(line, "bold red")
        elif record.name.startswith(_CHATTY):
            self.say(line, "green" if line.startswith("alert") else "dim")


def _table(rows: Sequence[Comparison]) -> Table:
    table = Table("", box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), pad_edge=False, show_edge=False)
    for heading in ("estimate", "exact", "off by", "sketch size", "exact size"):
        style = "cyan" if heading in ("estimate", "sketch size") else ""
        table.add_column(heading, justify="right", style=style)
    for row in rows:
        table.add_row(
            row.question,
            "none" if row.estimate is None else f"{row.estimate:,.0f}",
            f"{row.exact:,.0f}",
            "" if row.estimate is None else f"{row.estimate / row.exact - 1:+.1%}",
            size(row.memory_bytes),
            size(row.exact_bytes),
        )
    return table
