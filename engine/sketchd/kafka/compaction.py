"""Whether a topic is compacted, and so holds states and not increments."""

from contextlib import closing

from kafka import errors
from kafka.admin import ConfigResource, ConfigResourceType

from sketchd.kafka.client import Connection


def is_compacted(connection: Connection, topic: str) -> bool:
    """False also where the broker does not let this client read the topic's settings."""
    wanted = ConfigResource(ConfigResourceType.TOPIC, topic, ["cleanup.policy"])
    try:
        with closing(connection.admin()) as admin:
            found = admin.describe_configs([wanted], config_filter="all")
    except errors.KafkaError:
        return False
    return "compact" in found["topic"].get(topic, {}).get("cleanup.policy", {}).get("value", "")
