"""The spectrum of narrow data, from exact sums."""

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Gram, KeyIndex
from sketchd_plugins.pca.params import PcaParams
from sketchd_plugins.pca.result import NO_ROWS, UNMATCHED, NoComponentsError, Spectrum, spreads
from sketchd_plugins.pca.scatter import EPSILON


def spectrum(gram: Gram, standing: Keys, params: PcaParams) -> Spectrum:
    """The mean is taken out in integers, so its size costs no precision."""
    names, sums, power = gram.integers()
    weight, keys = sums[0, 0], Keys.of(names)
    if weight <= 0:
        raise NoComponentsError(UNMATCHED if weight or names else NO_ROWS)
    # Under decay a retraction is rounded a little differently from its row, and leaves a trace.
    squares = np.abs(sums.diagonal()[1:])
    is_trace = (KeyIndex(standing).find(keys) < 0) & (squares * 10**12 < squares.max(initial=0))
    live = np.flatnonzero(~is_trace)
    totals, products = sums[0, live + 1], sums[np.ix_(live + 1, live + 1)]
    mean = np.asarray(totals / weight, np.float64)
    covariance = np.asarray((products * weight - np.outer(totals, totals)) / weight**2, np.float64)

    # Factoring the correlations, not the covariances, keeps small columns beside large ones.
    spread = spreads(np.abs(covariance.diagonal()), mean)
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None])
    if values.min(initial=0) < -1e-6:
        raise NoComponentsError(UNMATCHED)
    rounding = 4 * (len(live) + 4) * EPSILON
    kept = values > EPSILON * len(live) * values.max(initial=0)
    factor = (vectors[:, kept] * np.sqrt(values[kept])).T * spread
    if not params.center:
        factor = np.vstack([mean, factor])
    scale = np.where(params.scale & (spread > 0), spread, 1.0)
    _, roots, components = np.linalg.svd(factor / scale, full_matrices=False)
    total = float(np.sum(roots**2))
    variances = roots[roots > rounding * roots.max(initial=0)][: params.k] ** 2
    return Spectrum(
        keys[live],
        weight=(weight << max(power, 0)) / (1 << max(-power, 0)),
        mean=mean,
        scale=scale,
        total=total,
        components=components[: len(variances)],
        variances=variances,
        low=variances - rounding * total,
        high=variances + rounding * total,
        rest=rounding * total,
    )
