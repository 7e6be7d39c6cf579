"""Sending alert events to webhooks, Slack and Alertmanager, at least once."""
