"""One window's sums. Its score comes from a baseline, which the engine folds over the windows."""

from collections.abc import Sequence
from typing import Any, ClassVar

from sketchd import Answer, Guarantee, LinearSketch, Shape, SparseMatrix, UpdateBatch
from sketchd.toolkit import derive
from sketchd_plugins.anomaly.baseline import AnomalyBaseline
from sketchd_plugins.anomaly.field_baseline import FieldBaseline
from sketchd_plugins.anomaly.field_sums import MAX_FIELDS, FieldSums
from sketchd_plugins.anomaly.key_baseline import KeyBaseline
from sketchd_plugins.anomaly.key_sums import KeySums
from sketchd_plugins.anomaly.params import AnomalyParams
from sketchd_plugins.anomaly.readings import Readings, families, read_exactly

_SIZE = 4096


class Anomaly(LinearSketch[AnomalyParams]):
    """How strange a window is, and which keys or fields made it so.

    Rows with listed columns are kept as moments, and any other input as totals by key.

    >>> import sketchd
    >>> baseline = sketchd.create("anomaly", inputs=["vector"]).baseline()
    >>> for minute in range(100):
    ...     traffic = [50 + minute % 3, 20 + minute % 2 if minute < 99 else 0]
    ...     window = sketchd.create("anomaly", inputs=["vector"]).add(traffic, ["ant", "bee"])
    ...     span = sketchd.WindowSpan(60_000 * minute, 60_000 * (minute + 1), 60_000)
    ...     result = baseline.observe(window, span, learn=True).result
    >>> [(cause["key"], cause["value"], round(cause["expected"], -1)) for cause in result["causes"]]
    [('bee', 0.0, 20.0)]
    """

    plugin = "anomaly"
    method = "forecast"
    params_type = AnomalyParams
    uses_row_keys = False
    parts = ("sums",)
    labels = {
        "score": "How unusual",
        "causes": "Causes",
        "total": "Total",
        "expected_total": "Usual total",
    }
    example: ClassVar[dict[str, Any]] = {"size": 512}

    def setup(self) -> None:
        source, params = self.inputs[0], self.params
        is_table = source.shape is Shape.ROWS and len(source.columns or ()) <= MAX_FIELDS
        self.fields = source.columns if is_table else None
        self.sums: FieldSums | KeySums
        if self.fields:
            self.sums = FieldSums(self.fields)
        else:
            self.families, self._key_seed = families(source.shape), derive(self.seed, "keys")
            self.sums = KeySums(
                self.families, self._key_seed, params.size or _SIZE, params.key_bytes
            )

    def update(self, batch: UpdateBatch) -> None:
        self.sums.add(batch)

    def estimate(self) -> Answer:
        return _unscored(self.sums.total)

    def can_answer_exactly(self, matrices: Sequence[SparseMatrix]) -> bool:
        return not self.fields  # Moments are exact already, and need the rows whole.

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        return _unscored(sum(float(batch.values.sum()) for batch in matrices[0].batches()))

    def baseline(self) -> AnomalyBaseline:
        if self.fields:
            return FieldBaseline(self.params, self.fields)
        return KeyBaseline(self.params, self.families)

    def is_empty(self) -> bool:
        exact = self.exact_matrices()
        return not exact[0].nnz if exact else self.sums.is_empty()

    def read(self) -> Readings:
        """The totals and spreads of a window of keys."""
        if exact := self.exact_matrices():
            return read_exactly(exact[0], self.families, self._key_seed)
        assert isinstance(self.sums, KeySums)
        return self.sums.read()

    def guarantee(self) -> Guarantee:
        statement = "`total` is exact; a score is a judgement, and has no error bound"
        return Guarantee(statement, None, 0.0, "exact")


def _unscored(total: float) -> Answer:
    return Answer({"score": None, "causes": [], "total": float(total), "expected_total": None})
