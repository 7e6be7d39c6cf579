"""A spectrum as a user reads it, in scikit-learn's conventions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchd import Answer, Keys
from sketchd.toolkit import Floats, Ints, KeyIndex
from sketchd_plugins.pca.moments import Moments
from sketchd_plugins.pca.params import PcaParams
from sketchd_plugins.pca.scatter import EPSILON

TOP = 10
NO_ROWS = "there is no data yet"
UNMATCHED = (
    "rows were retracted that have not been inserted. If this lasts, read the topic from its "
    "beginning; `window` and `half_life` need a retraction to bear the time of its row"
)
_VECTORS = ("explained_variance", "explained_variance_ratio", "low", "high", "mean", "scale")
_AXES = {"components": (None, "col_keys"), "mean": ("col_keys",), "scale": ("col_keys",)}


class NoComponentsError(Exception):
    """The rows have no covariance. The message says why."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Up to k eigenpairs of the covariance, which is divided by the rows' total `weight`.

    `total` is its trace. If there are fewer than k, `rest` bounds the other eigenvalues.
    """

    keys: Keys
    weight: float
    mean: Floats
    scale: Floats
    total: float
    components: Floats
    variances: Floats
    low: Floats
    high: Floats
    rest: float
    warnings: list[str] = field(default_factory=list)


def spreads(variance: Floats, mean: Floats) -> Floats:
    """Standard deviations, with 0 for a constant column, whose values decay has rounded."""
    spread = np.sqrt(variance)
    return np.where(spread > EPSILON * np.abs(mean), spread, 0.0)


def no_answer(reason: str) -> Answer:
    empty = {name: np.zeros(0) for name in _VECTORS}
    return Answer({**empty, "top": [], "col_keys": [], "components": np.zeros((0, 0))}, [reason])


def describe(
    spectrum: Spectrum, moments: Moments, listed: Sequence[str], params: PcaParams
) -> Answer:
    counted, counts = moments.counts.items()
    if (counts[:, 0] < 0).any():
        raise NoComponentsError(UNMATCHED)
    if not len(counted):
        raise NoComponentsError(NO_ROWS)
    # This is (n − 1) / n for n rows of equal weight, and does not change as all of them decay.
    freedom = 1 - moments.squared_weights / spectrum.weight / spectrum.weight
    if not 1e-9 < freedom <= 1 + 1e-9:
        raise NoComponentsError("a variance needs at least two rows")

    names, places = _columns(listed, spectrum.keys, counted[counts[:, 1] > 0])
    found, wanted = len(spectrum.variances), min(params.k, len(names))
    mean, scale = np.zeros(len(names)), np.ones(len(names))
    components = np.zeros((found, len(names)))
    mean[places], scale[places] = spectrum.mean, spectrum.scale
    components[:, places] = spectrum.components

    warnings, padding = list(spectrum.warnings), (0, wanted - found)
    if wanted < params.k:
        warnings.append(f"k is {params.k}, but the data has only {wanted} column(s)")
    if found < wanted:
        warnings.append(
            f"the rows vary in only {found} direction(s) to within rounding, so the other "
            "components are arbitrary"
        )
        basis = np.linalg.qr(np.c_[components.T, np.eye(len(names), wanted - found)])[0]
        components = np.vstack([components, basis.T[found:]])
    heaviest = [_heaviest(vector) for vector in components]
    for vector, order in zip(components, heaviest, strict=True):
        vector[:] = vector * np.sign(vector[order[0]]) + 0.0  # The sum turns -0.0 into 0.0.
    variances = np.pad(spectrum.variances, padding)
    result: dict[str, Any] = {
        "explained_variance": variances / freedom,
        "explained_variance_ratio": variances / (spectrum.total or 1),
        "top": [
            {"cols": [{"key": names[at], "value": float(vector[at])} for at in order]}
            for vector, order in zip(components, heaviest, strict=True)
        ],
        "col_keys": names,
        "components": components,
        "mean": mean,
        "scale": scale,
        "low": np.pad(spectrum.low.clip(min=0), padding) / freedom,
        "high": np.pad(spectrum.high, padding, constant_values=spectrum.rest) / freedom,
    }
    return Answer(result, warnings, _AXES)


def _columns(listed: Sequence[str], nonzero: Keys, zero: Keys) -> tuple[list[str], Ints]:
    """Every column's name, in the result's order, and the places of the `nonzero` ones."""
    seen = sorted(Keys.concatenate([nonzero, zero]).names(), key=_natural)
    names = list(dict.fromkeys([*listed, *seen]))
    return names, KeyIndex(Keys.of(names)).find(nonzero)


def _heaviest(vector: Floats) -> Ints:
    # Columns that tie stay in their order, whatever the last bits of their weights.
    weights = np.abs(vector).round(9)
    order = np.argsort(-weights, kind="stable")[:TOP]
    return order[weights[order] > 0]


def _natural(name: str) -> tuple[float, str]:
    return len(name) if name.isdigit() else math.inf, name
