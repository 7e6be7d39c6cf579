"""Event times, in the forms that producers write them."""

from sketchd.decode.times.plausibility import implausible
from sketchd.decode.times.reader import LAST_TIME, TimeReader

__all__ = ["LAST_TIME", "TimeReader", "implausible"]
