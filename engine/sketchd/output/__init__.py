"""Estimates, and the forms in which they leave the engine."""
