"""Tells a producer with a fast clock from late or unsorted data, by the order of times alone.

A fast clock shows as an excursion: a partition's times jump ahead, and then drop back to about
where they were. Late data drops with no jump before it, and unsorted data has no course to leave.
"""

import numpy as np

from sketchd.native import Ints, fallback, kernel

#: The longest excursion, in messages. After that many, the stream has moved on for good.
LONGEST = 1024
# Below this share of messages in order, the input counts as unsorted.
_IN_ORDER = 0.25
_END_OF_1970 = 365 * 86_400_000
_LATE = -1


def leads(times: Ints, tolerance: int) -> Ints:
    """How far ahead each time is, if it is part of an excursion, and otherwise 0.

    Disorder within `tolerance` is ordinary. So is a single outlier, which moves no watermark.
    """
    found = _excursions(times, tolerance, _fast_start(times, tolerance))
    if np.count_nonzero(found > 0) < 2:
        return np.zeros_like(times)
    course = times[found == 0]
    middle = course[len(course) // 2]
    # A clock that has stopped, or was never set, is no course for the others to be ahead of.
    is_stopped = course[0] == course[-1] or middle < _END_OF_1970 <= times[found > 0][0]
    found[found < least_jump(course, tolerance)] = 0
    if len(course) < _IN_ORDER * len(times) or is_stopped or np.count_nonzero(found) < 2:
        return np.zeros_like(times)
    # The last jump has yet to drop back. If it is as long as the last excursion's, it is another.
    last = np.flatnonzero(found)[-1]
    lead, rest = found[last], times[last + 1 :]
    for at in np.flatnonzero(np.abs(np.diff(rest) - lead) <= lead // 4)[-1:] + 1:
        if rest[-1] - rest[at] < lead:
            found[last + 1 + at :] = np.where(rest[at:] > rest[at - 1] + lead // 2, lead, 0)
    return found


def least_jump(times: Ints, tolerance: int) -> int:
    """The shortest step that stands out from the usual ones between these times."""
    steps = np.diff(times[-65:])
    return max(tolerance + 1, 8 * int(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0)


def _fast_start(times: Ints, tolerance: int) -> int:
    """How many times at the very start are ahead of those that follow, with no jump to show it."""
    if len(times) < 8:
        return 0
    head = times[:64]
    return int(np.argmax(head <= np.sort(head)[len(head) // 4] + tolerance))


@fallback(lambda call: len(call.times) // 3)
@kernel
def _excursions(times: Ints, tolerance: int, start: int) -> Ints:
    """For each time: its lead, `_LATE`, or 0 if it is on course. The course begins at `start`."""
    found = np.zeros(len(times), np.int64)
    found[:start] = times[:start] - times[start]
    # A stack of the messages on course, and the highest time up to each.
    course, highest, size = np.empty(len(times), np.int64), np.empty(len(times), np.int64), 0
    for i in range(start, len(times)):
        time = times[i]
        if size and highest[size - 1] > time + tolerance:
            first = int(np.searchsorted(highest[:size], time + tolerance, "right"))
            jump = highest[first] - highest[first - 1] if first else 0
            drop = highest[size - 1] - time
            if jump <= tolerance or 2 * jump < drop or size - first > LONGEST:
                found[i] = _LATE
                continue
            found[course[first:size]] = drop
            size = first
        course[size], highest[size] = i, max(time, highest[size - 1]) if size else time
        size += 1
    return found
