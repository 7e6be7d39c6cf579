"""The k heaviest keys of a vector, by name: Li, Lin and Woodruff 2024, Theorem 4.5."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from sketchd import (
    Answer,
    Extent,
    Guarantee,
    LinearSketch,
    LowerBound,
    Shape,
    SizedParams,
    SparseMatrix,
    State,
    UpdateBatch,
)
from sketchd.toolkit import MAX_KEY_BYTES, CountSketch, Floats, NameSketch, derive

# Calibrated: buckets for each key reported (over eps), and for the theorem's term.
PER_KEY, PER_TAIL = 12, 2.4


class RecoveryParams(SizedParams):
    k: int = Field(10, ge=1, description="how many keys to report")
    p: float = Field(3.0, ge=2, le=10, description="the norm in which the error is bounded")
    n: int = Field(1_000_000, ge=1, description="rough upper bound on distinct keys, for sizing")
    key_bytes: int = Field(
        16, ge=1, le=MAX_KEY_BYTES, description="typical length of a key, for sizing; not a limit"
    )


class SparseRecovery(LinearSketch[RecoveryParams]):
    """The k heaviest keys and their values x̂, with ‖x − x̂‖_p ≤ (1 + eps)‖x − x_k‖_p.

    This is Algorithm 1 of Li, Lin and Woodruff 2024, up to line 15. The paper estimates every
    possible key; here the heavy ones are found in the CountSketch, and named from a second table.
    The answer warns when a key that belongs in the list may have been too faint for either step.

    >>> import sketchd
    >>> keys, values = ["ant", "bee", "cat", "dog", "ant"], [90, -7.5, 1, 3, -90]
    >>> sketch = sketchd.create("sparse_recovery", "countsketch", k=2).add(values, keys)
    >>> sketch.estimate().result["items"]
    [{'key': 'bee', 'value': -7.5}, {'key': 'dog', 'value': 3.0}]
    """

    plugin = "sparse_recovery"
    method = "countsketch"
    params_type = RecoveryParams
    labels = {
        "items.0.value": "Total of the heaviest key",
        "items": "Heaviest keys",
        "error_bound": "Totals are right to within",
        "noise_floor": None,
        "change.items.0.value": "Largest change in a key",
        "change.items": "Keys that changed most",
        "change": None,
    }
    accepts = frozenset({Shape.VECTOR})
    parts = ("buckets", "letters")
    example: ClassVar[dict[str, Any]] = {"k": 5, "n": 1000}

    def setup(self) -> None:
        self.size = self.params.size or math.ceil(self.buckets_for(self.params.eps))
        # A garbled name lands on the right line once in width², so the width has a minimum.
        self.counts = CountSketch(derive(self.seed, "counts"), max(self.size, 512))
        self.names = NameSketch(derive(self.seed, "names"), self.counts)
        self.buckets = self.counts.empty()
        self.letters = np.zeros(self.names.shape(self.size * (self.params.key_bytes + 6)))

    def buckets_for(self, eps: float) -> float:
        k, p, n = self.params.k, self.params.p, self.params.n
        # k keys over a flat tail matter once they reach (growth · n / k)^(1/p) times its height.
        growth = (1 + eps) ** p - 1
        tail = n ** (1 - 2 / p) * (k / growth) ** (2 / p)
        confidence = max(1, math.log(self.params.delta, 0.05))
        return confidence * max(PER_KEY * max(k, 20) / eps, PER_TAIL * tail)

    def update(self, batch: UpdateBatch) -> None:
        keys, codes = batch.rows.distinct
        lines, signs = self.counts.locate(keys)
        amounts = signs * np.bincount(codes, batch.values)
        self.counts.add(self.buckets, lines, amounts)
        self.names.write(self.letters, keys, lines, amounts)

    def estimate(self) -> Answer:
        result = self.recover(self.buckets, self.letters.copy())
        return Answer(result, self.doubts(result))

    def exact_answer(self, matrices: Sequence[SparseMatrix]) -> Answer:
        return Answer(exact_result(matrices[0], self.params.k))

    def change(self, answer: Answer, earlier: Self, earlier_answer: Answer) -> State:
        """The k keys that changed most: the same recovery, on the difference of the sketches."""
        if (now := self.exact_matrices()) and (then := earlier.exact_matrices()):
            return exact_result(now[0].minus(then[0]), self.params.k)
        return self.recover(self.buckets - earlier.buckets, self.letters - earlier.letters)

    def recover(self, buckets: Floats, letters: Floats) -> State:
        k = self.params.k
        heavy = self.counts.heavy(buckets, k, self.params.delta)
        heaviest = float(np.abs(heavy.amounts).max(initial=0))
        real = np.abs(heavy.amounts) > residue(heaviest)
        # Lighter keys are named too, since they stand in the way of the first k.
        lines, amounts = heavy.lines[real][: 4 * k + 64], heavy.amounts[real][: 4 * k + 64]
        keys = self.names.decipher(letters, lines, amounts, k)
        items = [
            {"key": key.names()[0], "value": float(self.counts.locate(key)[1][0] * amounts[rank])}
            for rank, key in sorted(keys.items())[:k]
        ]
        nameless = np.abs(np.delete(heavy.amounts[real], list(keys))[:1]) + heavy.error
        return {
            "items": items,
            "error_bound": heavy.error + 1e-15 * heaviest,
            "noise_floor": float(max(heavy.floor, residue(heaviest), *nameless)),
        }

    def doubts(self, result: State) -> list[str]:
        sizes, floor = [abs(item["value"]) for item in result["items"]], result["noise_floor"]
        # A short list is complete if all that it leaves out is residue.
        enough = sizes[-1] if len(sizes) == self.params.k else residue(max(sizes, default=0))
        if floor <= enough:
            return []
        return [
            f"keys lighter than {floor:.3g} may be missing from the list: they do not stand out "
            f"from the rest. {self.remedy()}"
        ]

    def remedy(self) -> str:
        longer = f"key_bytes if keys are longer than {self.params.key_bytes} bytes"
        return f"Raise size (now {self.size}), or {longer}"

    def state(self) -> State:
        # Counts usually fit in single precision without loss, which halves a snapshot.
        state = super().state()
        with np.errstate(over="ignore", under="ignore"):
            narrow = {name: table.astype(np.float32) for name, table in state.items()}
        return narrow if all(np.array_equal(narrow[n], state[n]) for n in state) else state

    def guarantee(self) -> Guarantee:
        eps = self.params.eps
        if self.params.size:
            grid = np.geomspace(1e-6, 1e6, 1201)
            eps = next((float(e) for e in grid if self.buckets_for(e) <= self.size), 1e6)
        statement = "‖x − x̂‖_p ≤ (1 + eps)‖x − x_k‖_p, or a warning says that keys may be missing"
        return Guarantee(statement, eps, self.params.delta, "calibrated")

    def lower_bound(self, extents: Sequence[Extent]) -> LowerBound:
        k, p, n = self.params.k, self.params.p, extents[0].rows
        counters = min(n, k ** (2 / p) * n ** (1 - 2 / p))
        source = "Li, Lin and Woodruff 2024, Theorem 4.11"
        return LowerBound(math.ceil(8 * counters), "k^(2/p) n^(1−2/p) counters", source)


def exact_result(vector: SparseMatrix, k: int) -> State:
    """The result for a vector that is known exactly. Ties go by the keys' ids."""
    values = vector.csr().sum(axis=1)
    top = np.argsort(-np.abs(values), kind="stable")[: min(k, np.count_nonzero(values))]
    items = zip(vector.row_keys[top].names(), values[top].tolist(), strict=True)
    is_rounded = vector.nnz > len(values) or (values != np.floor(values)).any()
    last_place = 2.0**-52 * np.abs(values).max(initial=0) * is_rounded
    return {
        "items": [{"key": key, "value": value} for key, value in items],
        "error_bound": float(vector.rounding + last_place),
        "noise_floor": vector.rounding,
    }


def residue(heaviest: float) -> float:
    """Values up to this are taken for what rounding left of deleted keys: 0.1 + 0.2 − 0.3."""
    return min(1e-12 * heaviest, 1e-6)
