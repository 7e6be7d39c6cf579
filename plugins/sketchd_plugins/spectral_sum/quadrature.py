"""From Lanczos rules to a value and its bounds: (low, value, high)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import stdtrit

from sketchd.toolkit import Floats
from sketchd_plugins.spectral_sum.krylov import Rule, Rules

Terms = Callable[[Floats], Floats]


def trace(
    steps: Sequence[Sequence[Rules]], halves: Sequence[slice], terms: Terms, delta: float
) -> Floats:
    """Σ f(σ) as the mean of zᵀf(A)z over the probes z, from the rules of the last few steps.

    A few large terms would make that mean noisy. So each half of the probes takes the other
    half's stand-in for A as a control variate: its sum is known, and it is independent of them.
    """

    def forms(rules: Sequence[Rule]) -> Floats:
        pairs = zip(rules, halves, strict=True)
        return np.concatenate([terms(rule.values) @ rule.weights[:, half] for rule, half in pairs])

    by_rule = [
        forms(rules)
        for step in steps
        for rules in ([run.gauss for run in step], [run.radau for run in step])
    ]
    controls = [run.radau for run in reversed(steps[-1])]
    known = [terms(rule.values).sum() for rule in controls]
    shifts = np.repeat(known, [half.stop - half.start for half in halves]) - forms(controls)
    samples = (by_rule[-2] + by_rule[-1]) / 2 + shifts

    count, value = len(samples), samples.mean()
    error = np.hypot.reduce(samples - value) / math.sqrt(count * (count - 1))
    # The controls tie the two halves' errors together, which can double their variance.
    noise = stdtrit(count - 1, 1 - delta / 2) * math.sqrt(2) * error
    disagreement = np.abs(np.mean(by_rule, axis=1) + shifts.mean() - value).max()
    return np.asarray(value + np.array([-1, 0, 1]) * (noise + disagreement))


def largest_sum(rules: Rules, k: int, terms: Terms) -> Floats:
    """The sum of the k largest. Lanczos approaches each of them from below."""
    found = rules.radau.values[-k:]
    value = terms(found).sum()
    return np.array([value, value, terms(np.maximum(found, rules.ceilings[-k:])).sum()])
