"""Bounds the columns that categories add to a sketch whose memory must not grow with the rows."""

from sketchd.api.batch import UpdateBatch
from sketchd.api.keys import Keys
from sketchd.api.sketch import Input
from sketchd.toolkit.gram import Gram
from sketchd.toolkit.tables import KeyedTable


def limit_categories(source: Input, held: Gram | KeyedTable, batch: UpdateBatch) -> None:
    """Raise `InputError` if the batch would take the columns that are `held` past the limit."""
    categories = source.categories
    if categories and held.count_with(batch.cols) > (source.most_columns or 0):
        # That count includes the values whose rows have all been retracted.
        standing = held.columns() if isinstance(held, Gram) else held.items()[0]
        categories.check(Keys.concatenate([standing, batch.cols.distinct[0]]).distinct[0])
