"""The k heaviest keys of a vector, by name."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.sparse_recovery.one_pass import SparseRecovery
from sketchd_plugins.sparse_recovery.two_pass import TwoPassRecovery


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [SparseRecovery, TwoPassRecovery]
