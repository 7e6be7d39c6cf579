"""Factors as a user reads them, and how two such results relate."""

from dataclasses import replace
from typing import Any

import numpy as np

from sketchd import Answer, Keys
from sketchd.toolkit import Floats, Ints
from sketchd_plugins.low_rank.factors import Factors, Keyed

Result = dict[str, Any]

TOP = 10
#: Each side's name, and the fields that hold its keys and its vectors.
SIDES = {"rows": ("row_keys", "u"), "cols": ("col_keys", "v")}
AXES = {vectors: (keys, None) for keys, vectors in SIDES.values()}


def describe(factors: Factors, error: float | None, floor: float | None) -> Result:
    """The result, signed so that the heaviest column key of each factor is positive."""
    signs = np.array([np.sign(vector[_heaviest(vector)[0]]) for vector in factors.v.rows.T])
    result = {
        "singular_values": factors.values,
        "row_keys": factors.u.keys.names(),
        "u": factors.u.rows,
        "col_keys": factors.v.keys.names(),
        "v": factors.v.rows,
        "error": error,
        "noise_floor": floor,
        "above_noise": None if floor is None else int(np.count_nonzero(factors.values > floor)),
    }
    return _signed(result, signs)


def align(answer: Answer, previous: Answer) -> Answer:
    """Turn each factor to agree with the previous one most like it, since factors swap places."""
    if not (_strengths(answer).size and _strengths(previous).size):
        return answer
    likeness = _cosines(answer, previous, "rows") + _cosines(answer, previous, "cols")
    nearest = likeness[np.arange(len(likeness)), np.abs(likeness).argmax(axis=1)]
    return replace(answer, result=_signed(answer.result, np.where(nearest < -1e-9, -1.0, 1.0)))


def change(answer: Answer, earlier: Answer) -> Result:
    """For each side, the principal angles in degrees, and one `distance` from 0 to 1.

    The last angle is near 90° whenever the weakest factor has a rival, so it makes a poor alarm.
    `distance` weighs factors by strength: it is the share of one answer's norm that lies outside
    the other's subspace, whichever way round is larger.
    """
    now, then = _strengths(answer), _strengths(earlier)
    if not (now.size and then.size):
        return {side: {"angles": [], "distance": None} for side in SIDES}
    moved = {}
    for side in SIDES:
        cosines = _cosines(answer, earlier, side)
        kept = min(now @ np.sum(cosines**2, axis=1), then @ np.sum(cosines**2, axis=0))
        principal = np.linalg.svd(cosines, compute_uv=False).clip(max=1)
        moved[side] = {
            "angles": np.degrees(np.arccos(principal)).tolist(),
            "distance": float(np.sqrt(max(1 - kept, 0))),
        }
    return moved


def _strengths(answer: Answer) -> Floats:
    """Each factor's share of ‖Ã‖²."""
    values = np.asarray(answer.result["singular_values"], float)
    squares = (values / values.max(initial=0)) ** 2
    return np.asarray(squares / squares.sum())


def _cosines(answer: Answer, other: Answer, side: str) -> Floats:
    """The dot products of one answer's vectors with another's, matched by key."""
    keys, vectors = SIDES[side]
    ours, theirs = (
        Keyed(Keys.of(each.result[keys]), np.asarray(each.result[vectors], float))
        for each in (answer, other)
    )
    return ours.rows.T @ theirs.at(ours.keys)


def _signed(result: Result, signs: Floats) -> Result:
    result = {**result, "u": result["u"] * signs, "v": result["v"] * signs}
    result["top"] = [
        {side: _top(result[keys], result[name][:, j]) for side, (keys, name) in SIDES.items()}
        for j in range(len(signs))
    ]
    return result


def _top(names: list[str], vector: Floats) -> list[Result]:
    return [{"key": names[i], "value": float(vector[i])} for i in _heaviest(vector)]


def _heaviest(vector: Floats) -> Ints:
    # Keys that tie stay in their order, whatever the last bits of their weights.
    weights = np.abs(vector).round(9)
    cutoff = np.partition(weights, -TOP)[-TOP] if len(weights) > TOP else 0
    heavy = np.flatnonzero((weights >= cutoff) & (weights > 0))
    return heavy[np.argsort(-weights[heavy], kind="stable")[:TOP]]
