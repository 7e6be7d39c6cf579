"""Reads the input, decodes it, and dispatches it to the sketch tasks."""
