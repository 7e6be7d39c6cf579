"""Holds the compiled readers against the libraries, on valid and on damaged input.

Each target's `check(seed)` raises at the first disagreement, and otherwise returns counts of what
it saw. A seed always gives the same input.
"""
