"""What the connector has really sent, read with a plain consumer."""

import json
from collections import Counter, defaultdict
from itertools import count

from kafka import KafkaConsumer, TopicPartition

_MARKER_IDS = count(-1, -1)


class Events:
    """Follows a connector's topics within a `with` block. Every table needs a column `id`."""

    def __init__(self, broker, postgres, connect):
        self._postgres, self._connect = postgres, connect
        self._tables = {topic: table for table, topic in connect.topics.items()}
        self._consumer = KafkaConsumer(
            bootstrap_servers=broker,
            isolation_level="read_committed",
            fetch_max_wait_ms=50,
            max_poll_records=100_000,
        )
        #: By table: copies of each streamed event, rows of each snapshot, and ids' partitions.
        self._streamed, self._snapshots = defaultdict(Counter), defaultdict(Counter)
        self._partition_of = defaultdict(dict)

    def __enter__(self):
        self._partitions = {t: self._consumer.partitions_for_topic(t) for t in self._tables}
        self._consumer.assign(
            [TopicPartition(t, p) for t, ps in self._partitions.items() for p in ps]
        )
        self._consumer.seek_to_beginning()
        return self

    def __exit__(self, *_):
        self._consumer.close()

    def changes(self, table, op=None):
        """The number of distinct events that were streamed."""
        return sum(op in (None, event[0]) for event in self._streamed[table])

    def repeats(self, table, op=None):
        return sum(n - 1 for event, n in self._streamed[table].items() if op in (None, event[0]))

    def snapshots(self, table):
        """The number of rows in each snapshot, in order, leaving out incremental ones."""
        return [rows for lsn, rows in self._snapshots[table].items() if lsn]

    def incremental_rows(self, table):
        return self._snapshots[table][None]

    def until(self, condition, what):
        def is_met():
            self._read()
            return condition()

        self._connect.until(is_met, what)

    def catch_up(self, tables=None):
        """Wait until the topics hold every committed change. Returns their next offsets.

        Kafka orders events only within a partition, so a marker row must reach each one. Markers
        have a negative id and NULL for x, so writers and regressions pass over them.
        """
        self._connect.until_streaming()
        for table in tables or self._connect.topics:
            partition_of, waiting = (
                self._partition_of[table],
                set(self._partitions[self._connect.topics[table]]),
            )
            while waiting:
                ids = {next(_MARKER_IDS) for _ in range(8)}
                rows = ", ".join(f"({id})" for id in ids)
                self._postgres.run(f"INSERT INTO {table} (id) VALUES {rows}")
                self.until(
                    lambda i=ids, seen=partition_of: i <= seen.keys(), f"the changes of {table}"
                )
                waiting -= {partition_of[id] for id in ids}
        return {
            topic: {str(p): self._consumer.position(TopicPartition(topic, p)) for p in partitions}
            for topic, partitions in self._partitions.items()
        }

    def _read(self):
        while fetched := self._consumer.poll(50):
            for record in (r for records in fetched.values() for r in records if r.value):
                table, event = self._tables[record.topic], json.loads(record.value)
                event = event.get("payload", event)
                id = record.key and json.loads(record.key)["payload"]["id"]
                self._partition_of[table][id] = record.partition
                if event["op"] == "r":
                    self._snapshots[table][event["source"]["lsn"]] += 1
                else:
                    self._streamed[table][event["op"], event["source"]["lsn"], id] += 1
