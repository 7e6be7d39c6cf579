"""The heaviest keys with exact values: the sketch picks candidates, and a replay sums them."""

from collections.abc import Sequence

import numpy as np

from sketchd import Answer, Extent, Guarantee, Keys, MultiPass, Passes, SparseMatrix, UpdateBatch
from sketchd.toolkit import Floats
from sketchd_plugins.sparse_recovery.one_pass import RecoveryParams, SparseRecovery, exact_result


class TwoPassRecovery(MultiPass[RecoveryParams], SparseRecovery):
    """The k heaviest keys with exact values, from the same sketch and a second pass.

    The replay brings every key with its name, so the sketch need only say which are worth adding
    up. That also finds keys too faint, or too long, for one pass to name.

    >>> import sketchd
    >>> values = np.append(np.ones(10_000), [-70.5, 60])
    >>> sketchd.solve("sparse_recovery", values, method="two_pass", k=2).result["items"]
    [{'key': '10000', 'value': -70.5}, {'key': '10001', 'value': 60.0}]
    """

    method = "two_pass"

    @property
    def passes(self) -> int:
        return 2

    @property
    def candidates(self) -> int:
        return 4 * max(self.params.k, self.counts.width)

    def replay(self) -> Passes:
        # A key's estimate is fixed and the bar only rises, so a key that is kept to the end has
        # had all of its updates added.
        sums, bar = SparseMatrix.empty(), -1.0

        def read(batch: UpdateBatch) -> None:
            nonlocal sums, bar
            keys, codes = batch.rows.distinct
            wanted = (self._sizes(keys) > bar)[codes]
            sums = sums.plus(UpdateBatch.of(batch.rows[wanted], None, batch.values[wanted]))
            if sums.shape[0] > 2 * self.candidates:
                sums, bar = self._pruned(sums)

        yield read
        if sums.shape[0] > self.candidates:
            sums, bar = self._pruned(sums)
        k, delta = self.params.k, self.params.delta
        result = exact_result(sums, k)
        if bar >= 0:
            result["noise_floor"] += bar + self.counts.error(self._rest(sums), k, delta)
        return Answer(result, self.doubts(result))

    def _pruned(self, sums: SparseMatrix) -> tuple[SparseMatrix, float]:
        """The candidates with the largest estimates, and the largest estimate of the others."""
        sizes = self._sizes(sums.row_keys)
        bar = float(np.sort(sizes)[-self.candidates - 1])
        return sums.of_rows(sizes > bar), bar

    def _sizes(self, keys: Keys) -> Floats:
        return np.abs(self.counts.read(self.buckets, self.counts.locate(keys)[0]))

    def _rest(self, known: SparseMatrix) -> Floats:
        """The sketch's buckets without the keys that stand far above its noise."""
        rest, values = self.buckets.copy(), known.csr().sum(axis=1)
        top = np.argsort(-np.abs(values), kind="stable")[: self.params.k]
        lines, signs = self.counts.locate(known.row_keys[top])
        self.counts.add(rest, lines, -signs * values[top])
        return rest

    def remedy(self) -> str:
        return f"Raise size (now {self.size})"

    def guarantee(self) -> Guarantee:
        promise = super().guarantee()
        statement = f"the values are exact, and {promise.statement}"
        return Guarantee(statement, promise.eps, promise.delta, promise.basis)

    def replay_memory(self, extents: Sequence[Extent]) -> int:
        held = min(2 * self.candidates, extents[0].rows)
        return self.buckets.nbytes + held * (100 + 2 * self.params.key_bytes)
