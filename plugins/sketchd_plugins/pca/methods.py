"""The two methods: their sizes and their promises."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from sketchd import Answer, ConfigError, Extent, Guarantee, LinearSketch, Shape, UpdateBatch
from sketchd.toolkit import SparseSigns, derive, limit_categories
from sketchd_plugins.pca import exact, nystrom
from sketchd_plugins.pca.moments import Moments
from sketchd_plugins.pca.params import PcaParams
from sketchd_plugins.pca.result import NoComponentsError, describe, no_answer
from sketchd_plugins.pca.scatter import ScatterSketch

MAX_SIZE = 10_000
#: `auto` is exact for this many columns. With `scale` a sketch is less sure, so it starts later.
NARROW, NARROW_WITH_SCALE = 256, 1000
#: For `exact`, more columns than this are taken for a mistake, unless the stream lists them.
MAX_COLUMNS = 2000
# With fewer, columns that carry a component each could hide one another.
_NONZEROS = 8


class Exact(LinearSketch[PcaParams]):
    """Principal components from sums of products that are never rounded.

    >>> import sketchd
    >>> rows = [[1e9, 5], [1e9 + 3, 9], [1e9 + 6, 13]]
    >>> result = sketchd.solve("pca", rows, k=1).result
    >>> result["components"].round(9).tolist(), result["explained_variance"].round(9).tolist()
    ([[0.6, 0.8]], [25.0])
    """

    plugin = "pca"
    method = "exact"
    params_type = PcaParams
    labels = {
        "explained_variance_ratio.0": "Share of variation in the main pattern",
        "explained_variance_ratio": "Share of variation in each pattern",
        "top": "What is in each pattern",
        "explained_variance": None,
        "mean": None,
        "scale": None,
    }
    accepts = frozenset({Shape.ROWS})
    uses_row_keys = False
    parts = ("moments",)
    example: ClassVar[dict[str, Any]] = {"k": 3, "scale": True}

    def setup(self) -> None:
        self.moments = Moments(max(MAX_COLUMNS, self.inputs[0].most_columns or 0))

    def update(self, batch: UpdateBatch) -> None:
        limit_categories(self.inputs[0], self.moments.counts, batch)
        self.moments.add(batch)

    def estimate(self) -> Answer:
        params, moments = self.params, self.moments
        try:
            if sketch := moments.sketch_in_use():
                spectrum = nystrom.spectrum(sketch, moments.standing(), params)
            else:
                spectrum = exact.spectrum(moments.gram, moments.standing(), params)
            return describe(spectrum, moments, self.inputs[0].listed, params)
        except NoComponentsError as reason:
            return no_answer(str(reason))

    def guarantee(self) -> Guarantee:
        return Guarantee("the principal components of the rows that stand", None, 0.0, "exact")

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.moments.planned_bytes(len(self.inputs[0].columns or ()) or extents[0].cols)


class Auto(Exact):
    """`Exact` while the columns are few, and from then on a sketch of the covariance."""

    method = "auto"
    example: ClassVar[dict[str, Any]] = {"k": 3, "size": 16}

    def setup(self) -> None:
        params = self.params
        self.size = params.size or max(round(self._cost() / params.eps), self._least_size())
        if self.size < self._least_size():
            raise ConfigError(f"size: must be at least 2k + 10, which is {self._least_size()}")
        if self.size > MAX_SIZE:
            key, fix = ("size", "lower it") if params.size else ("eps", "raise eps or lower k")
            raise ConfigError(f"{key}: this takes over {MAX_SIZE:,} numbers for each column; {fix}")
        narrow = params.size or max(self.size, NARROW_WITH_SCALE if params.scale else NARROW)
        signs = SparseSigns(derive(self.seed, "omega"), self.size, _NONZEROS)
        self.moments = Moments(narrow, ScatterSketch(signs), len(self.inputs[0].listed))

    def _least_size(self) -> int:
        return 2 * self.params.k + 10

    def _cost(self) -> float:
        """eps × size on the worst input: k components a few times stronger than flat noise.

        The mean there is about 0.07k. The rest allows for the spread between seeds.
        """
        return 0.09 * self.params.k + 0.3 * math.log(self.params.delta, 0.05)

    def guarantee(self) -> Guarantee:
        # Before any data, as in `sketchd plan`, only a list of columns shows that they are few.
        width_is_known = self.inputs[0].columns or len(self.moments.counts)
        if width_is_known and not self.moments.sketch_in_use():
            return super().guarantee()
        params = self.params
        statement = (
            "projecting the rows on the components leaves at most 1 + eps times the least error"
        )
        unless = ", or a warning says otherwise" if params.scale else ""
        eps = self._cost() / self.size if params.size else params.eps
        return Guarantee(statement + unless, eps, params.delta, "calibrated")
