"""Measurements of accuracy, speed and memory. None of this is installed."""

import os

# Benchmarks and fuzzers are about the compiled code, however small their input.
os.environ.setdefault("SKETCHD_COMPILE", "eager")
