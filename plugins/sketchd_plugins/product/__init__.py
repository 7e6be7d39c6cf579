"""The product AᵀB of two matrices that share their row keys, and its largest entries."""

from collections.abc import Iterable
from typing import Any

from sketchd import Sketch, hookimpl
from sketchd_plugins.product.median import MedianProduct
from sketchd_plugins.product.rounded import RoundedProduct
from sketchd_plugins.product.sign import SignProduct
from sketchd_plugins.product.sparse import SparseProduct
from sketchd_plugins.product.verified import VerifiedProduct


@hookimpl
def register_sketches() -> Iterable[type[Sketch[Any]]]:
    return [SparseProduct, SignProduct, MedianProduct, RoundedProduct, VerifiedProduct]
