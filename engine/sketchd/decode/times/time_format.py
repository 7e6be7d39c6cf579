"""A stream's `time_format`. `strptime` is not used: it follows the machine's locale and zone."""

import re
from datetime import tzinfo

from sketchd.decode.times import parts
from sketchd.errors import ConfigError

_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}
#: The part that each directive gives, and its number of digits.
_NUMBERS = {
    "Y": ("year", 4), "y": ("year", 2), "m": ("month", 2), "d": ("day", 2), "e": ("day", 2),
    "j": ("day_of_year", 3), "H": ("hour", 2), "k": ("hour", 2), "I": ("hour", 2),
    "l": ("hour", 2), "M": ("minute", 2), "S": ("second", 2),
}  # fmt: skip
_OTHERS = {
    "b": parts.MONTH_NAME, "B": parts.MONTH_NAME, "h": parts.MONTH_NAME, "a": parts.WEEKDAY,
    "A": parts.WEEKDAY, "f": parts.FRACTION, "p": parts.HALF_DAY, "z": parts.OFFSET,
    "Z": parts.ZONE_NAME, "%": "%",
}  # fmt: skip
_DIRECTIVE = re.compile(r"%[-:]?(.?)", re.DOTALL)
# Each part needs the next larger one. Minutes with no hour, say, mean that %M was meant as %m.
_NEEDS = {"day": "month", "hour": "day", "minute": "hour", "second": "minute"}


class TimeFormat:
    """A strftime format, compiled to a regular expression.

    Args:
        text: Such as "%d/%m/%Y %H:%M". One that cannot give a time raises `ConfigError`.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        spelled = re.sub("%.", lambda m: _SHORTHANDS.get(m[0], m[0]), " ".join(text.split()))
        pieces = _DIRECTIVE.split(spelled)
        literals, letters = pieces[::2], pieces[1::2]
        #: The length of a time that is all digits. An integer has lost its leading zeros.
        self.digits = sum(_NUMBERS[letter][1] for letter in letters if letter in _NUMBERS)
        is_digit = [letter in _NUMBERS or letter == "f" for letter in letters] + [False]
        source = re.escape(literals[0])
        for at, letter in enumerate(letters):
            follows_digits = is_digit[at - 1] and not literals[at]
            precedes_digits = is_digit[at + 1] and not literals[at + 1]
            source += self._directive(letter, is_padded=follows_digits or precedes_digits)
            source += re.escape(literals[at + 1])
        self._check(re.findall(r"\(\?P<(\w+)>", source), letters)
        self._pattern = parts.pattern(source)

    def parse(self, text: str, zone: tzinfo) -> int:
        """Epoch milliseconds, or a `ValueError`. `zone` applies if the text names none."""
        if match := self._pattern.fullmatch(text):
            return parts.milliseconds(match.groupdict(), zone)
        raise ValueError("it does not fit the format")

    def _directive(self, letter: str, *, is_padded: bool) -> str:
        if letter in _NUMBERS:
            # Where numbers touch, each needs all its digits: 2026111 could be two dates.
            name, most = _NUMBERS[letter]
            return rf"(?P<{name}>\d{{{most if is_padded or name == 'year' else 1},{most}}})"
        if letter == "s":
            raise self._error('has %s; for epoch seconds, set time_unit = "s" instead')
        if letter not in _OTHERS:
            known = " ".join(f"%{each}" for each in (*_NUMBERS, *_OTHERS))
            raise self._error(f"has the unknown directive %{letter}; use {known}")
        return _OTHERS[letter]

    def _check(self, names: list[str], letters: list[str]) -> None:
        hint = "; %m is the month and %M the minute"
        if "year" not in names:
            raise self._error(
                'has no year; write it with strftime\'s directives, as "%d/%m/%Y %H:%M"'
            )
        for name in names:
            if names.count(name) > 1:
                raise self._error(f"gives the {name} twice{hint}")
        given = {*names, *(("month", "day") if "day_of_year" in names else ())}
        for name, needed in _NEEDS.items():
            if name in given and needed not in given:
                raise self._error(f"has the {name} but not the {needed}{hint}")
        if {"I", "l"} & set(letters) and "p" not in letters:
            raise self._error("has a 12-hour clock and no %p; for a 24-hour clock, use %H")

    def _error(self, problem: str) -> ConfigError:
        return ConfigError(f"time_format {self.text!r} {problem}")
