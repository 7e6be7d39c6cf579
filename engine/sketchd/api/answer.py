"""What a sketch says about the data, and about itself."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Answer:
    """A plugin's part of an estimate.

    `result` holds plain data and NumPy arrays, with string keys. Every number in it is finite:
    write None for one that does not exist, and say why in `warnings`.
    """

    result: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Guarantee:
    """The promise: `statement` holds within `eps`, except for a `delta` share of seeds."""

    statement: str
    eps: float | None
    delta: float
    basis: Literal["exact", "proved", "calibrated"]


@dataclass(frozen=True)
class Extent:
    """Rough counts for one input, from which memory is planned."""

    rows: int
    cols: int
    entries: int


@dataclass(frozen=True)
class LowerBound:
    """The order of the least memory any sketch needs, with the theorem's constant taken as 1."""

    bytes: int
    formula: str
    source: str
