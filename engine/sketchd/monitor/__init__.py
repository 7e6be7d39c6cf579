"""Watching a job: alerts, metrics, health checks and the live page."""

from sketchd.monitor.watching import Watching

__all__ = ["Watching"]
