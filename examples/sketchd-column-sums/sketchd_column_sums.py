import numpy as np
from pydantic import Field

import sketchd
from sketchd.toolkit import KeyedTable


class Params(sketchd.Params):
    top: int = Field(3, ge=1, description="how many columns to report")


class ColumnSums(sketchd.LinearSketch[Params]):
    """The columns with the largest sums."""

    plugin = "column_sums"
    method = "exact"
    params_type = Params
    parts = ("sums",)

    def setup(self):
        self.sums = KeyedTable(width=1)

    def update(self, batch):
        self.sums.add(batch.cols, batch.values[:, None])

    def estimate(self):
        keys, sums = self.sums.items()
        top = np.argsort(-sums[:, 0], kind="stable")[: self.params.top]
        return sketchd.Answer({"sums": dict(zip(keys[top].names(), sums[top, 0], strict=True))})

    def guarantee(self):
        return sketchd.Guarantee("the sums are exact", eps=0, delta=0, basis="exact")

    def planned_parts(self, extents):
        return self.sums.planned_bytes(extents[0].cols)


@sketchd.hookimpl
def register_sketches():
    return [ColumnSums]
