"""The spectrum of wide data, from the sketch Y = CΩ of its covariance C.

The Nyström approximation Ĉ = Y(ΩᵀY)⁺Yᵀ never exceeds C in any direction, so its eigenvalues are
lower bounds. The diagonal of C is known, and so is the variance that Ĉ misses. That gives both a
correction for each eigenvalue and an upper bound.
"""

import math
from collections.abc import Iterator

import numpy as np

from sketchd import Keys
from sketchd.toolkit import Floats
from sketchd_plugins.pca.params import PcaParams
from sketchd_plugins.pca.result import NO_ROWS, UNMATCHED, NoComponentsError, Spectrum, spreads
from sketchd_plugins.pca.scatter import BLOCK, EPSILON, SHIFT, SQUARES, SUM, ScatterSketch

_EXACT = 'method = "exact"'
_ROUNDED = (
    "rounding may have changed the components, because far larger values were deleted or some "
    f"columns dwarf the rest: `low` and `high` allow for it, and {_EXACT} avoids it"
)
_UNEVEN = (
    "the columns' spreads differ widely, and the sketch sees little of the small ones, so `scale` "
    f"may miss components and eps may not hold. Use {_EXACT}, or rescale the columns at the source"
)
_FAINT = (
    "from component {} on, the components do not stand above the sketch's noise. Lower eps or "
    "raise `size` to sharpen them"
)


class Covariance:
    """The sketch of C for the columns that stand. Y is read in blocks, and never copied whole."""

    def __init__(self, sketch: ScatterSketch, standing: Keys, center: bool) -> None:
        slots = sketch.index.find(standing)
        self._sketch, self._slots = sketch, slots[slots >= 0]
        self.keys = sketch.index.keys[self._slots]
        sums, squares, shift = (sketch.table[self._slots, at] for at in (SUM, SQUARES, SHIFT))
        offset, squares = sums / sketch.weight, squares / sketch.weight
        self.mean, variance = shift + offset, squares - offset**2
        self.spread = spreads(np.where(variance > 1e-12 * squares, variance, 0), self.mean)
        # About the shift, the second moments are C + offset offsetᵀ. About zero, C + mean meanᵀ.
        origin = 0 * self.mean if center else self.mean
        self.diagonal = variance + origin**2
        self._amounts = np.c_[-offset, origin]
        # A deleted column may still have a shift, and so an offset.
        self._directions = np.zeros((2, sketch.signs.size))
        offsets = sketch.table[:, SUM] / sketch.weight
        sketch.signs.project(sketch.index.keys, offsets, self._directions[0])
        sketch.signs.project(self.keys, origin, self._directions[1])
        summed = np.abs(squares).sum() + origin @ origin + sketch.cancelled / sketch.weight
        #: About the most that rounding has added to C.
        self.rounding = 8 * EPSILON * float(summed)

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        sketch = self._sketch
        for start in range(0, len(self._slots), BLOCK):
            part = slice(start, start + BLOCK)
            rows = sketch.table[self._slots[part], :SUM] / sketch.weight
            rows += self._amounts[part] @ self._directions
            yield part, rows * sketch.signs.scale

    def whitener(self) -> Floats:
        """W with WWᵀ = (ΩᵀY)⁺, so that Ĉ = FFᵀ for F = YW."""
        signs = self._sketch.signs
        core = np.zeros((signs.size, signs.size))
        for part, rows in self.blocks():
            core += signs.matrix(self.keys[part]).T @ (rows * signs.scale)
        # ΩᵀCΩ is symmetric, so what is not symmetric here is rounding.
        self.rounding = max(self.rounding, 4 * float(np.abs(core - core.T).sum(axis=0).max()))
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        if min(values[0], self.diagonal.min(initial=0)) < -100 * self.rounding:
            raise NoComponentsError(UNMATCHED)
        kept = values > self.rounding
        return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


class Nystrom:
    """The top k eigenpairs of Ĉ, with each column divided by its `scale`."""

    def __init__(self, covariance: Covariance, scale: Floats, k: int) -> None:
        #: The diagonal of C − Ĉ, before scaling.
        self.missed = covariance.diagonal.copy()
        values, weights = self._eigenvalues(covariance, scale)
        self.values = values[:k]
        self.least = values[-1] if len(values) else math.inf
        #: The typical eigenvalue in the tail, weighted as the sketch meets it.
        self.floor = np.average(values, weights=np.sum(weights**2, axis=0)) if len(values) else 0
        weights = weights[:, :k] / np.sqrt(self.values)
        vectors = np.zeros((len(scale), len(self.values)))
        for part, rows in covariance.blocks():
            vectors[part] = rows @ weights / scale[part, None]
        # Rounding leaves the weakest vectors not quite orthonormal.
        self.vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors).T)

    def _eigenvalues(self, covariance: Covariance, scale: Floats) -> tuple[Floats, Floats]:
        """Those of FᵀF, largest first, and the weights by which Y gives their eigenvectors."""
        whitener = covariance.whitener()
        inner = np.zeros((whitener.shape[1],) * 2)
        for part, rows in covariance.blocks():
            factor = rows @ whitener
            self.missed[part] = (self.missed[part] - np.sum(factor**2, axis=1)).clip(min=0)
            factor /= scale[part, None]
            inner += factor.T @ factor
        values, inner = np.linalg.eigh(inner)
        count = np.count_nonzero(values > 1000 * EPSILON * values.max(initial=0))
        return values[::-1][:count], (whitener @ inner)[:, ::-1][:, :count]


def spectrum(sketch: ScatterSketch, standing: Keys, params: PcaParams) -> Spectrum:
    if sketch.weight <= 0:
        raise NoComponentsError(UNMATCHED if sketch.weight or len(standing) else NO_ROWS)
    covariance, size = Covariance(sketch, standing, params.center), sketch.signs.size
    scale = np.where(params.scale & (covariance.spread > 0), covariance.spread, 1.0)
    found = Nystrom(covariance, scale, params.k)
    low, noise = found.values, found.missed.sum() / size
    total = float(np.sum(covariance.diagonal.clip(min=0) / scale**2))
    unseen = float(np.sum(found.missed / scale**2))
    rounding = 4 * covariance.rounding / scale.min(initial=math.inf) ** 2
    slack = _slack(unseen / found.least, size, params)
    high = _upper_bounds(low, found.missed, scale, slack * noise) + rounding

    # Ω is even over the raw columns, so it sees a scaled direction in proportion to its raw size.
    noises = noise / (scale**2 @ found.vectors**2) * (1 - found.floor / low).clip(min=0)
    # Each value is corrected on its own, which can put close ones out of order.
    variances = np.minimum.accumulate(_raised(low, noises).clip(max=high))

    warnings = []
    doubt, even_doubt = (np.sum(b - low) for b in (high, _raised(low, slack * unseen / size)))
    if rounding > 1e-3 * (low[-1] if len(low) else 0):
        warnings.append(_ROUNDED)
    elif doubt > max(2 * even_doubt, 1e-3 * total):
        warnings.append(_UNEVEN)
    elif len(faint := np.flatnonzero(high > 2.5 * low)):
        warnings.append(_FAINT.format(faint[0] + 1))
    return Spectrum(
        covariance.keys,
        weight=sketch.weight,
        mean=covariance.mean,
        scale=scale,
        total=total,
        components=found.vectors.T,
        variances=variances,
        low=low - rounding,
        high=high,
        rest=unseen + rounding,
        warnings=warnings,
    )


def _raised(values: Floats, noise: Floats | float) -> Floats:
    """The λ with λ² / (λ + noise) = value: a sketch sees that much of an eigenvalue λ."""
    return np.asarray(values / 2 + np.sqrt(values) * np.sqrt(values / 4 + noise))


def _slack(directions: float, size: int, params: PcaParams) -> float:
    """How far the noise can exceed its mean, where the missed variance has that many directions.

    Both factors are the extreme singular values of a Gaussian matrix with k rows.
    """
    reach = math.sqrt(params.k) + math.sqrt(-2 * math.log(params.delta))
    return ((1 + reach / math.sqrt(max(directions, 1))) / max(1 - reach / size**0.5, 0.1)) ** 2


def _upper_bounds(values: Floats, missed: Floats, scale: Floats, noise: float) -> Floats:
    """Dividing by a small scale magnifies the noise, but a column can hide no more than it misses.

    So the smallest columns are charged what they miss, and the others the noise. The best split
    gives the bound.
    """
    order = np.argsort(scale, kind="stable")
    squares = np.append(scale[order] ** 2, math.inf)
    hidden = np.append(0, np.cumsum(missed[order] / squares[:-1]))
    return np.array([np.min(_raised(value, noise / squares) + hidden) for value in values])
