"""A real Apache Kafka for the demo and for tests, wherever one can run."""

from sketchd.broker.choice import real_kafka
from sketchd.broker.cluster import LocalCluster
from sketchd.broker.jars import KAFKA_VERSION, NoBrokerError, find_java, kafka_jars

__all__ = [
    "KAFKA_VERSION",
    "LocalCluster",
    "NoBrokerError",
    "find_java",
    "kafka_jars",
    "real_kafka",
]
