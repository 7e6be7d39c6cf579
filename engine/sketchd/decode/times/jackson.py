"""The lists that Jackson writes for Java's `LocalDate` and `LocalDateTime`."""

from typing import Any


def as_time(value: Any) -> Any:
    """ISO text for [2026, 3, 4, 10, 5], or texts for a list of such. The rest is unchanged."""
    if not isinstance(value, list):
        return value
    if _is_date(value):
        return _iso(value)
    if value and isinstance(value[0], list):
        return [_iso(each) if _is_date(each) else each for each in value]
    return value


def _is_date(value: Any) -> bool:
    """By its shape alone, so that 30 February is refused and not taken for three epoch times."""
    return (
        isinstance(value, list)
        and 2 <= len(value) <= 7
        and all(type(part) is int for part in value)
        and 1000 <= value[0] <= 9999
        and all(0 <= part < 100 for part in value[1:6])
    )


def _iso(parts: list[int]) -> str:
    date = "-".join(f"{part:02}" for part in parts[:3])
    if len(parts) <= 3:
        return date
    hour, minute, second, nanoseconds = (*parts[3:], 0, 0, 0)[:4]
    fraction = f"{nanoseconds:09}" if nanoseconds < 10**9 else "?"
    return f"{date}T{hour:02}:{minute:02}:{second:02}" + (f".{fraction}" if nanoseconds else "")
