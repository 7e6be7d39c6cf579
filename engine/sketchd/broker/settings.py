"""Kafka's settings for a small cluster that starts quickly."""

#: What a broker logs once it serves clients.
READY = "Kafka Server started"
START_SECONDS = 180


def small_cluster(nodes: int) -> dict[str, object]:
    copies = min(nodes, 3)
    return {
        "process.roles": "broker,controller",
        "controller.listener.names": "CONTROLLER",
        "inter.broker.listener.name": "PLAINTEXT",
        "default.replication.factor": copies,
        "min.insync.replicas": copies // 2 + 1 if copies > 2 else 1,
        "offsets.topic.replication.factor": copies,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": copies,
        "transaction.state.log.min.isr": 1,
        "transaction.state.log.num.partitions": 1,
        "group.initial.rebalance.delay.ms": 0,
        # A killed broker keeps its partitions, and cannot rejoin, until its session ends.
        "broker.session.timeout.ms": 5000,
        "broker.heartbeat.interval.ms": 500,
        # The default takes 128 MiB of heap at start.
        "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    }
