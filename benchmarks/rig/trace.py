"""From a reader's progress to its steady rate."""

import numpy as np

from benchmarks.rig.command import require


def steady(trace):
    """Rate, CPU time per update and the time measured, from samples of (time, CPU time, updates).

    The first fifth is left out, and so is the last tenth, in which a reader only drains what
    it has fetched ahead. Readers advance in bursts, so the rate is a slope fitted to the rest.
    """
    trace = np.array(trace, float).reshape(-1, 3)
    counts = trace[:, 2]
    middle = trace[(counts >= 0.2 * counts.max()) & (counts <= 0.9 * counts.max())]
    require(len(middle) >= 3, "the run was too short to show a steady rate; use more updates")
    middle -= middle[0]
    seconds, cpu_seconds = np.polyfit(middle[:, 2], middle[:, :2], 1)[0]
    return {
        "rate": round(1 / seconds),
        "cpu_ns": round(1e9 * cpu_seconds, 1),
        "span": round(middle[-1, 0], 2),
    }
