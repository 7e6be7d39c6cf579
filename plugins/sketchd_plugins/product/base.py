"""What every method shares: project the common rows of A and B, and multiply the sketches."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, ClassVar

from pydantic import Field

from sketchd import (
    Answer,
    ConfigError,
    Extent,
    Guarantee,
    Input,
    LinearSketch,
    LowerBound,
    SizedParams,
    UpdateBatch,
)
from sketchd.toolkit import KeyedTable, Projection, derive
from sketchd_plugins.product.dense import DirectSigns
from sketchd_plugins.product.factors import Factors, norm
from sketchd_plugins.product.search import FIELDS, Factored

MAX_SIZE = 2**24
#: Enough sign vectors to measure a norm to about an eighth (Sarlós 2006, Lemma 8).
PROBES = 32
ZERO = "the product is zero: an input is empty, or meets no key of the next"
AXES = {"matrix": ("row_keys", "col_keys"), "left": ("row_keys",), "right": ("col_keys",)}


class ProductParams(SizedParams):
    top: int = Field(10, ge=0, le=1_000_000, description="how many of the largest entries to list")
    matrix: bool = Field(True, description="report the whole product, and not only `top`")


class Product(LinearSketch[ProductParams]):
    """Keeps SᵀA in `left` and SᵀB in `right`, each with a row for every column key.

    S may be several independent `copies` side by side, for a method to choose among.
    """

    plugin = "product"
    params_type = ProductParams
    labels = {
        "top.0.value": "Largest total",
        "top": "Largest totals",
        "pairs": "Strongest pairs of different keys",
        "error_bound": "Totals are right to within",
        "error": None,
    }
    arity: ClassVar[tuple[int, int | None]] = (2, 2)
    parts: ClassVar[tuple[str, ...]] = ("left", "right")
    example: ClassVar[dict[str, Any]] = {"size": 48}
    statement: ClassVar[str] = "the estimate is within eps‖A‖‖B‖ of AᵀB"

    def setup(self) -> None:
        self.copies = self.count_copies()
        if self.params.size:
            self.width = math.ceil(self.params.size / self.copies)
            self.eps = self.tolerance(self.width)
        else:
            self.eps = self.params.eps
            self.width = bisect_left(
                range(MAX_SIZE + 1), True, lo=1, key=lambda width: self.tolerance(width) <= self.eps
            )
        self.size = self.copies * self.width
        if self.size > MAX_SIZE:
            fix = "size: lower it" if self.params.size else "eps: raise it"
            raise ConfigError(f"{fix}; each column would take more than {MAX_SIZE >> 17} MiB")
        self.signs = self.projection(derive(self.seed, "signs"))
        self.probes = DirectSigns(derive(self.seed, "probes"), PROBES)
        self.create_parts()

    def create_parts(self) -> None:
        self.left, self.right = KeyedTable(self.size), KeyedTable(self.size)

    def count_copies(self) -> int:
        return 1

    def tail(self) -> float:
        """How often one copy may overshoot by eps. Half of delta is held back as a margin."""
        return self.params.delta / 4

    def tolerance(self, width: int) -> float:
        """The eps of copies this wide.

        The worst input is A = B = one long column, whose estimate is chi-squared.
        """
        from scipy.special import chdtri

        return float(chdtri(width, self.tail())) / width - 1

    def projection(self, seed: int) -> Projection:
        return DirectSigns(seed, self.size)

    def update(self, batch: UpdateBatch) -> None:
        self.signs.project_rows(batch, self.right if batch.input else self.left)

    def estimate(self) -> Answer:
        return self.answer(Factors(*self.left.items(), *self.right.items(), self.signs.scale**2))

    def answer(self, product: Factors) -> Answer:
        """Report the estimate, with ‖A‖‖B‖ taken from its own factors (Lemma 2.6)."""
        if self.eps >= 1:
            warning = f"size = {self.size} is too small to bound the error; raise it"
            return self.report(product, None, [warning])
        norms = norm(product.left) * norm(product.right) * product.weight
        return self.report(product, self.eps * norms / (1 - self.eps), [])

    def report(self, product: Factors, error_bound: float | None, warnings: list[str]) -> Answer:
        answer = self.describe(product, error_bound, warnings)
        is_zero = not (len(product.rows) and len(product.cols))
        if error_bound and not is_zero and error_bound >= norm(product.probe(self.probes)):
            answer.warnings.append(
                "error_bound exceeds the norm of the product, so small entries may be noise: "
                "lower eps, and check that the inputs share their keys"
            )
        return answer

    def describe(self, product: Factored, error_bound: float | None, warnings: list[str]) -> Answer:
        result: dict[str, Any] = {}
        result["top"], complete = product.largest(self.params.top)
        if self._is_with_itself(product):
            result["pairs"], all_pairs = product.largest(self.params.top, pairs=True)
            complete &= all_pairs
        if not complete:
            warnings.append(
                "the product has too many entries of like size to search them all: `top` covers "
                "only the pairs of columns with the largest norms"
            )
        if not (len(product.rows) and len(product.cols)):
            warnings.append(ZERO)
        whole = product.whole() if self.params.matrix else dict.fromkeys(FIELDS)
        return Answer({**result, "error_bound": error_bound, **whole}, warnings, AXES)

    def _is_with_itself(self, product: Factored) -> bool:
        """By the data, since neither a snapshot nor the Python API knows the streams' names."""
        if len(self.inputs) > 2:
            return False
        if len(product.rows) or len(product.cols):
            return product.has_equal_factors()
        return self.inputs[0].name == self.inputs[1].name != Input.name

    def guarantee(self) -> Guarantee:
        return Guarantee(self.statement, self.eps, self.params.delta, "calibrated")

    def planned_parts(self, extents: Sequence[Extent]) -> int:
        return self.left.planned_bytes(extents[0].cols + extents[1].cols)

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound | None:
        rows, cols = max(e.rows for e in extents), sum(e.cols for e in extents)
        cells = max(rows * cols, 2)
        if rows < math.log10(cells) / self.eps**2:
            return None  # The theorem needs more rows than this.
        bits = cols * math.log2(cells) / self.eps**2
        source = "Clarkson and Woodruff 2009, Theorem 2.8"
        return LowerBound(math.ceil(bits / 8), "c log(nc) / eps² bits", source)
