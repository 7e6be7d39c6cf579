"""What plugins build with: hashing, projections, keyed tables and compiled loops."""

from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK
from sketchd.api.keys import MAX_KEY_BYTES
from sketchd.arrays import row_blocks
from sketchd.hashing import derive, hash64, to_uniform, uniforms, word, words
from sketchd.native import Bytes, Floats, Ints, Mask, fallback, kernel, leaf, multiply_wide
from sketchd.toolkit.categories import limit_categories
from sketchd.toolkit.countsketch import CountSketch, HeavyLines
from sketchd.toolkit.exact import ARITHMETIC, EXACT_WORK, TruncatedSvd, enclosing, triangular_factor
from sketchd.toolkit.gram import Gram
from sketchd.toolkit.names import NameSketch
from sketchd.toolkit.projections import (
    DenseSigns,
    Gaussian,
    Projection,
    SparseSigns,
    entry_keys,
    project_both,
)
from sketchd.toolkit.tables import KeyedTable, KeyIndex

__all__ = [
    "ARITHMETIC",
    "EXACT_WORK",
    "INTEGER",
    "MAX_KEY_BYTES",
    "SPAN_BITS",
    "SPAN_MASK",
    "Bytes",
    "CountSketch",
    "DenseSigns",
    "Floats",
    "Gaussian",
    "Gram",
    "HeavyLines",
    "Ints",
    "KeyIndex",
    "KeyedTable",
    "Mask",
    "NameSketch",
    "Projection",
    "SparseSigns",
    "TruncatedSvd",
    "derive",
    "enclosing",
    "entry_keys",
    "fallback",
    "hash64",
    "kernel",
    "leaf",
    "limit_categories",
    "multiply_wide",
    "project_both",
    "row_blocks",
    "to_uniform",
    "triangular_factor",
    "uniforms",
    "word",
    "words",
]
