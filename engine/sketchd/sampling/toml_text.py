"""Writes commented TOML in which no name or value from the data can be anything but text."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

from sketchd.config.loading import escape_references
from sketchd.output.terminal import printable

_WIDTH = 100


class Setting(NamedTuple):
    """One line of a table. One that is not `active` is printed as a comment, as a suggestion."""

    key: str
    value: Any
    comment: str = ""
    active: bool = True


def comment(text: str, indent: str = "") -> list[str]:
    lines = textwrap.wrap(printable(text), _WIDTH - 2 - len(indent), break_long_words=False)
    return [f"# {indent}{line}" for line in lines]


def table(name: str, settings: Iterable[Setting], *, as_written: bool = False) -> list[str]:
    """With `as_written`, the values come from a config, and their ${references} stay live."""
    lines = [f"[{name}]"]
    for setting in settings:
        line = f"{_key(setting.key)} = {literal(setting.value, as_written)}"
        line = line if setting.active else f"# {line}"
        beside = f"{line:<28}  # {printable(setting.comment)}"
        if setting.comment and len(beside) <= _WIDTH:
            lines.append(beside)
        else:
            lines += [*comment(setting.comment), line]
    return lines


def literal(value: Any, as_written: bool = False) -> str:
    if isinstance(value, str):
        return _string(value if as_written else escape_references(value))
    if isinstance(value, dict):
        pairs = (f"{_key(key)} = {literal(inner, as_written)}" for key, inner in value.items())
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(literal(item, as_written) for item in value)}]"
    return str(value).lower()


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _string(name)


def _string(text: str) -> str:
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"
    return f'"{"".join(map(_character, text))}"'


def _character(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    if character.isprintable():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"
