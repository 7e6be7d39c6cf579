"""Checks for a plugin's own test suite."""

from sketchd.testing.checks import check_plugin
from sketchd.testing.compare import assert_close

__all__ = ["assert_close", "check_plugin"]
