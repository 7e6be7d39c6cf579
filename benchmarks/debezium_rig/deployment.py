"""sketchd in processes of its own: one engine, or a reducer and its workers."""

import json
import sys

from kafka import KafkaConsumer, TopicPartition

from benchmarks.debezium_rig.sandbox import wait_until

_COMMON = """
kafka = {{ bootstrap_servers = "{broker}", group = "{name}" }}
output = {{ topic = "{name}.estimates", every = "500ms" }}
state = {{ dir = "{name}", every = "1s" }}
scale_out = {{ every = "300ms", session_timeout = "6s" }}
"""


class Deployment:
    """Runs the config `body` in a sandbox, once for each role. A role of None is one engine."""

    def __init__(self, sandbox, broker, name, body, roles):
        self._sandbox, self._broker, self._name, self._roles = sandbox, broker, name, roles
        self._config = sandbox.folder / f"{name}.toml"
        self._config.write_text(_COMMON.format(broker=broker, name=name) + body)
        self._processes = [self._start(index) for index in range(len(roles))]

    def kill_and_restart(self, role):
        self._require_running()
        index = self._roles.index(role)
        self._sandbox.kill(self._processes[index])
        self._processes[index] = self._start(index)

    def estimates(self, sketches, offsets):
        """A new estimate of each sketch that covers these offsets, by sketch."""
        found, output = {}, TopicPartition(f"{self._name}.estimates", 0)

        def covers(estimate):
            return all(
                reached.get(partition, 0) >= offset
                for topic, reached in estimate["offsets"].items()
                for partition, offset in offsets[topic].items()
            )

        def has_all():
            self._require_running()
            for records in consumer.poll(100).values():
                estimates = (json.loads(record.value) for record in records)
                found.update({e["sketch"]: e for e in estimates if e["offsets"] and covers(e)})
            return found.keys() >= set(sketches)

        options = {"allow_auto_create_topics": False, "auto_offset_reset": "earliest"}
        with KafkaConsumer(bootstrap_servers=self._broker, **options) as consumer:
            consumer.assign([output])
            try:
                wait_until(has_all, f"estimates from {self._name}")
            except TimeoutError as error:
                error.add_note("\n".join(self._log(i).read_text() for i in range(len(self._roles))))
                raise
        return found

    def _start(self, index):
        role = ["--role", self._roles[index]] if self._roles[index] else []
        command = [sys.executable, "-m", "sketchd", "run", self._config, *role]
        return self._sandbox.start(command, self._log(index))

    def _log(self, index):
        return self._config.with_suffix(f".{index}.log")

    def _require_running(self):
        for index, process in enumerate(self._processes):
            if process.poll() is not None:
                raise RuntimeError(f"sketchd ended by itself:\n{self._log(index).read_text()}")
