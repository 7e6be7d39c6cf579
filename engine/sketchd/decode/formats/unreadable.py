"""A stand-in for a value that breaks its own type, such as a date in the year 300,000."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Unreadable:
    """It is no key, number or time, so it refuses a message only if its field is read."""

    reason: str
