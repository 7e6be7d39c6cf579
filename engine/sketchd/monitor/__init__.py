"""Watching a job: alerts, metrics, health checks and the live page."""

from sketchd.monitor.monitoring import Monitoring

__all__ = ["Monitoring"]
