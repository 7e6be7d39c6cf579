"""Errors meant for a person: each names its cause and the fix, and shows no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class SketchdError(Exception):
    """Something a user can act on."""

    exit_code = 1


class ConfigError(SketchdError, ValueError):
    """The config, a parameter or the command line is wrong."""

    exit_code = 2


class InputError(SketchdError, ValueError):
    """Data cannot be read or used."""


class StateError(SketchdError):
    """Saved state cannot be opened, or does not fit the config or the log."""


class LogChangedError(SketchdError):
    """Offsets that are needed no longer hold the data they held."""


class TruncationError(LogChangedError):
    """The log has lost data that was read, and may hold other data at those offsets."""


class Stopped(Exception):
    """Ends a wait, because the process has been told to stop."""


def explain(error: Exception) -> str:
    """An error in one line. One that is not ours also needs its type."""
    return str(error) if isinstance(error, SketchdError) else f"{type(error).__name__}: {error}"


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else all of them."""
    names = sorted(valid)
    if nearest := get_close_matches(wrong.lower(), names, n=1):
        # "column" is nearest to "columns", but is as likely to be "col" spelled out.
        shorter = [name for name in names if len(name) > 2 and wrong.lower().startswith(name)]
        if shorter and nearest[0].startswith(wrong.lower()) and nearest[0] != shorter[-1]:
            return f"Did you mean {shorter[-1]!r}? Or {nearest[0]!r}?"
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."
