"""An event, in the form that each type of receiver takes."""

import html
import time
from collections.abc import Mapping
from typing import Any

from sketchd.monitor.delivery.outbox import Event
from sketchd.monitor.rule import epoch_ms
from sketchd.output.estimate import timestamp

# Slack refuses a section of over 3,000 characters.
_SLACK_LENGTH = 2900


def for_slack(event: Event) -> dict[str, Any]:
    """Keys go in plain-text blocks, where they can neither mention people nor make links."""
    title = f"{event['state'].capitalize()}: {event['alert']}"
    texts = [title, event["summary"], event["description"]]
    sections = [{"type": "plain_text", "text": _escape(t), "emoji": False} for t in texts if t]
    if runbook := event["runbook"]:
        sections.append({"type": "mrkdwn", "text": f"Runbook: {_escape(runbook)}"})
    return {
        "text": _escape(f"{title}. {event['summary']}"),  # What a notification shows.
        "mrkdwn": False,
        "unfurl_links": False,
        "blocks": [{"type": "section", "text": section} for section in sections],
    }


def for_alertmanager(event: Event, labels: Mapping[str, str]) -> dict[str, Any]:
    """Labels identify an alert, so what changes from one incident to the next is an annotation."""
    # Alertmanager refuses an alert that ends before it starts, and event time can be ahead.
    now = 1000 * time.time()
    own = {"alertname": event["alert"], "sketch": event["sketch"], "group": event["group"]}
    annotations = {
        "summary": event["summary"],
        "description": event["description"],
        "runbook_url": event["runbook"],
    }
    return {
        "labels": {name: text for name, text in {**labels, **own}.items() if text},
        "annotations": {name: text for name, text in annotations.items() if text},
        "startsAt": timestamp(min(epoch_ms(event["since"]), now)),
        **({"endsAt": timestamp(now)} if event["state"] == "resolved" else {}),
    }


def _escape(text: str) -> str:
    escaped = html.escape(text, quote=False)
    return escaped if len(escaped) <= _SLACK_LENGTH else f"{escaped[:_SLACK_LENGTH]}…"
