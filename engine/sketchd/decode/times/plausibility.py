"""Finds event times that can be read, but are unlikely to be what the producer meant."""

import time

import numpy as np

from sketchd.native import Ints

_DAY = 86_400_000
_END_OF_1970 = 365 * _DAY
# Local time that is taken for UTC is an hour ahead or more, less its time in transit.
_NEARLY_AN_HOUR = 50 * 60_000


def implausible(times: Ints, source: str | None) -> dict[str, int]:
    """How many times are in doubt, by cause. Each sentence follows "12 records".

    `source` is the time field's name, or None for Kafka's timestamp. This reads the wall clock,
    so it may lead to a warning but never to a refusal.
    """
    now = int(time.time() * 1000)
    if not len(times) or (times.min() >= _END_OF_1970 and times.max() <= now + _NEARLY_AN_HOUR):
        return {}
    edges = [1, _DAY, _END_OF_1970, now + _NEARLY_AN_HOUR, now + _DAY]
    counts = np.bincount(np.searchsorted(edges, times, "right"), minlength=len(edges) + 1)
    found: dict[str, int] = {}
    for sentence, count in zip(_sentences(source), counts.tolist(), strict=True):
        if sentence and count:
            found[sentence] = found.get(sentence, 0) + count
    return found


def _sentences(source: str | None) -> tuple[str | None, ...]:
    """For times at zero, on the first day, in 1970, plausible, hours ahead, and days ahead."""
    if source is None:
        fix = "set `time` to a field that holds the event time"
        unset = f"have no Kafka timestamp, and count as 1970; {fix}"
        early = f"have a Kafka timestamp in 1970; have the producer send milliseconds, or {fix}"
        ahead = (
            "have a Kafka timestamp an hour or more ahead of this machine's clock; correct the "
            f"producer's clock, or {fix}"
        )
        return unset, early, early, None, ahead, ahead
    have = f"have a time in {source!r}"
    return (
        f"{have} of zero, which is 1970; have the producer set it, or remove `time` to use Kafka's "
        "timestamp",
        f'{have} on 1 January 1970; if it counts days, set time_unit = "d", and otherwise check '
        "`time_unit`",
        f"{have} in 1970; if that is wrong, set `time_unit` to the number's unit, or `time_format` "
        "if its digits spell a date",
        None,
        f"{have} an hour or more ahead of this machine's clock; set `time_zone` if it is local "
        "time, or correct the producer's clock",
        f"{have} over a day ahead of this machine's clock; check `time_unit` or `time_format`, or "
        "correct the producer's clock",
    )
