"""The log on standard error: lines for a person, or JSON for a collector."""

import json
import logging
import sys
from datetime import UTC, datetime

import click

log = logging.getLogger("sketchd")


class _OneLine(logging.Formatter):
    """Keys and reasons come from messages, so they must not start lines or drive a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        line = super().formatMessage(record)
        return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in line)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname,
            "logger": record.name,
            "thread": record.threadName,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def start_logging(verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler])  # It does nothing if JSON was chosen.
    log.setLevel(logging.INFO)
    # At debug level the client would log SASL exchanges, so no flag goes that far.
    logging.getLogger("kafka").setLevel(logging.WARNING if verbose else logging.CRITICAL)


def say(text: str, level: int = logging.INFO) -> None:
    """A command's closing line: as it is for a person, or else as an entry in the JSON log."""
    if any(isinstance(handler.formatter, _Json) for handler in logging.root.handlers):
        log.log(level, "%s", text)
    else:
        click.echo(f"sketchd: {text}" if level >= logging.ERROR else text, err=True)


def _choose_format(_: click.Context, __: click.Parameter, name: str) -> None:
    if name == "json":
        handler = logging.StreamHandler()
        handler.setFormatter(_Json())
        logging.basicConfig(handlers=[handler], force=True)
        # Python would print these two as plain text.
        logging.captureWarnings(True)
        sys.excepthook = lambda *error: log.critical("%r", error[1], exc_info=error)


log_format_option = click.option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    envvar="SKETCHD_LOG_FORMAT",
    expose_value=False,
    callback=_choose_format,
    help="How to write the log on standard error.  [default: text]",
)
