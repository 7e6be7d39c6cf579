"""From scores to unusual windows, and from those to alerts."""

import numpy as np

from sketchd import WindowSpan
from sketchd.baselines.score_range import ScoreRange
from sketchd.monitor.rule import CALM_WINDOWS


def unusual_rows(scores):
    """Those that the rule for scores finds, given these scores."""
    rule, span = ScoreRange(), WindowSpan(0, 1, 1)
    ranges = (rule.observe(score, span, 1, learn=True) for score in scores.tolist())
    return np.flatnonzero(scores > [found.high if found else np.inf for found in ranges])


def runs(places, gap):
    """The first and the last of each run of places that are at most `gap` apart."""
    parts = np.split(places, np.flatnonzero(np.diff(places) > gap) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts if len(part)]


def incidents(labels):
    """The start and the end of each run of labelled windows."""
    return np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)


def judge_alerts(labels, unusual):
    """The incidents caught, and the false alarms, given the unusual rows counted like `labels`."""
    alerts = [(first, last + CALM_WINDOWS) for first, last in runs(unusual, CALM_WINDOWS)]
    is_firing = np.zeros(len(labels), bool)
    for start, end in alerts:
        is_firing[max(start, 0) : max(end, 0)] = True
    caught = sum(is_firing[start:end].any() for start, end in incidents(labels))
    return [int(caught), sum(start >= 0 and not labels[start:end].any() for start, end in alerts)]
