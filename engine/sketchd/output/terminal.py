"""Estimates on standard output: tables on a terminal, JSON Lines otherwise."""

import sys
from threading import Event, Lock
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sketchd.errors import SketchdError, Stopped
from sketchd.output.estimate import Estimate, encode

_SHOWN = 10


class Printer:
    """Given `stop`, it ends a run whose output has closed, and keeps the cause in `error`.

    Raising the cause there would blame the sketch on whose thread it happened.
    """

    def __init__(self, stop: Event | None = None) -> None:
        self._stop, self._lock = stop, Lock()
        self.error: Exception | None = None

    def publish(self, estimate: Estimate) -> None:
        try:
            with self._lock:
                _print(estimate)
        except OSError as error:
            plain = SketchdError(f"cannot write to standard output: {error.strerror}")
            # The command ends in silence on a broken pipe, as `| head` expects.
            self.error = error if isinstance(error, BrokenPipeError) else plain
            if self._stop is None:
                raise self.error from None
            self._stop.set()
            raise Stopped from None


def _print(estimate: Estimate) -> None:
    if sys.stdout.isatty():
        Console().print(as_table(estimate), "")
    else:
        sys.stdout.buffer.write(encode(estimate) + b"\n")
        sys.stdout.flush()


def printable(text: str) -> str:
    """Users' text, with anything that a terminal would obey spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"


def fact_table(title: str, facts: dict[str, str]) -> Table:
    """Cells are plain text, never markup."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for name, said in facts.items():
        lines = "\n".join(map(printable, said.split("\n")))
        style = {"warning": "yellow", "error": "red"}.get(name, "")
        table.add_row(Text(f"  {printable(name)}"), Text(lines, style))
    outer = Table.grid()
    outer.add_row(Text(printable(title), "bold"))
    outer.add_row(table)
    return outer


def promise(guarantee: dict[str, Any]) -> str:
    eps = "" if guarantee["eps"] is None else f"eps = {guarantee['eps']:.3g}, "
    return f"{guarantee['statement']} ({eps}delta = {guarantee['delta']:.3g}, {guarantee['basis']})"


def as_table(estimate: Estimate) -> Table:
    facts = {name: brief(value) for name, value in (estimate["result"] or {}).items()}
    if window := estimate["window"]:
        state = "final" if window["final"] else "open"
        facts["window"] = f"{window['start']} to {window['end']}, {state}"
    facts["read"] = (
        f"{estimate['updates']:,} updates, {estimate['rejected']:,} messages rejected, "
        f"in {size(estimate['memory_bytes'])}"
    )
    facts["promise"] = promise(estimate["guarantee"])
    if estimate["warnings"]:
        facts["warning"] = "\n".join(estimate["warnings"])
    if "error" in estimate:
        facts["error"] = estimate["error"]
    group = f" [{estimate['group']}]" if "group" in estimate else ""
    title = "{sketch}{}  {plugin}/{method}  {time}".format(group, **estimate)
    return fact_table(title, facts)


def brief(value: Any, depth: int = 0) -> str:
    """A value in a few lines at most. Piping the command gives all of it."""
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, dict) and value.keys() == {"key", "value"}:
        return f"{brief(value['key'])} = {brief(value['value'])}"
    if isinstance(value, dict):
        entries = [
            f"{printable(str(k))} {brief(v, depth + 1)}" for k, v in list(value.items())[:_SHOWN]
        ]
    elif isinstance(value, list | tuple | np.ndarray):
        if len(value) and isinstance(value[0], list | np.ndarray) and _is_number(value[0]):
            return f"{len(value):,} × {len(value[0]):,} matrix"
        entries = [brief(item, depth + 1) for item in value[: _SHOWN if depth == 0 else 3]]
        if len(value) and _is_factor(value[0]):
            entries = [_numbered(number, entry) for number, entry in enumerate(entries, 1)]
    else:
        return "none" if value is None else printable(str(value))
    if len(entries) < len(value):
        entries.append(f"… {len(value) - len(entries):,} more")
    if not entries or " " not in entries[0]:
        return ", ".join(entries) or "none"
    if not isinstance(value, dict):
        return ("; " if depth else "\n").join(entries)
    has_lists = any(isinstance(item, list) for item in value.values())
    return ("\n" if has_lists or not depth else ", ").join(entries)


def _is_factor(item: Any) -> bool:
    """A list of keys for each side, as in `low_rank`'s `top`."""
    return isinstance(item, dict) and {type(side) for side in item.values()} == {list}


def _numbered(number: int, entry: str) -> str:
    label = f"factor {number}".ljust(len(f"factor {_SHOWN} "))
    return label + entry.replace("\n", "\n" + " " * len(label))


def _is_number(row: Any) -> bool:
    return len(row) > 0 and isinstance(row[0], int | float | np.number)
