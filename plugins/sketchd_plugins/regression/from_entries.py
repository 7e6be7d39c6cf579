"""Ordinary least squares on the entries that a sketch keeps during its exact start."""

import numpy as np

from sketchd import Answer, Input, SparseMatrix
from sketchd.toolkit import ARITHMETIC, EXACT_WORK, triangular_factor
from sketchd_plugins.regression.model import Model
from sketchd_plugins.regression.params import RegressionParams
from sketchd_plugins.regression.solver import COLLINEAR, Fit


def is_quick(matrix: SparseMatrix) -> bool:
    rows, cols = matrix.shape
    return (rows + 2 * cols) * cols**2 <= EXACT_WORK


def least_squares(params: RegressionParams, source: Input, matrix: SparseMatrix) -> Answer:
    """The fit to M's triangular factor, which has the same residuals as M."""
    entries = matrix.csr()
    # Zeros stand first for the implicit column of ones, and last for any column with no data.
    factor = np.pad(triangular_factor(entries), ((0, 1), (1, 1)))
    norms = np.hypot.reduce(factor[:, :-1], axis=0)
    model = Model(params, source, matrix.col_keys.names(), norms)
    if model.empty[model.unknowns :].all():
        return model.no_answer([], ("low", "high"))

    factor = np.ldexp(factor[:, model.origins], -model.units)
    rounding = np.ldexp(matrix.rounding, -model.units) * ~model.empty
    noise = 10 * rounding[: model.unknowns].max(initial=0)
    fit = Fit(model, factor, float(np.clip(noise, COLLINEAR, 1e-5)))
    weights = model.combination(fit.solution)
    residuals = np.linalg.norm(factor @ weights, axis=0)
    slack = (rounding + ARITHMETIC) @ np.abs(weights)
    return model.answer(
        fit.solution,
        residuals,
        fit.warnings(),
        low=model.lengths((residuals - slack).clip(min=0)),
        high=model.lengths(residuals + slack),
    )
