"""What a sketch says about the data, and about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Answer:
    """A plugin's part of an estimate.

    `result` holds plain data and NumPy arrays, with string keys. Every number in it is finite:
    write None for one that does not exist, and say why in `warnings`. `axes` labels arrays for
    `to_frame`: `{"u": ("row_keys", None)}` says that `u` has a row for each of `row_keys`.
    """

    result: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    axes: Mapping[str, tuple[str | None, ...]] = field(default_factory=dict, compare=False)

    def to_frame(self, *fields: str, backend: str = "pandas") -> Any:
        """Fields of the result as a table, side by side. By default, the first field.

        Keys are the index in pandas, and the column `key` where `backend` is "polars" or "pyarrow".
        """
        from sketchd.api.result_frames import to_frame

        return to_frame(self.result, self.axes, fields, backend)

    def __repr__(self) -> str:
        from sketchd.output.terminal import brief

        facts = [(name, brief(value)) for name, value in self.result.items()]
        facts += [("warning", warning) for warning in self.warnings]
        width = max((len(name) for name, _ in facts), default=0)
        indent = "\n" + " " * (width + 4)
        lines = (f"  {name:{width}}  " + said.replace("\n", indent) for name, said in facts)
        return "\n".join(["Answer", *lines])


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
