"""Numba parsers for common messages. What they do not recognise goes to a library."""
