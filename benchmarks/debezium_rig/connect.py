"""Kafka Connect, running Debezium's PostgreSQL connector."""

import json
import signal
import uuid
from contextlib import closing, suppress
from http.client import HTTPConnection

from kafka import KafkaAdminClient

from benchmarks.debezium_rig.postgres import DATABASE, USER
from benchmarks.debezium_rig.sandbox import Sandbox, wait_until
from sketchd.broker import KAFKA_VERSION, find_java, kafka_jars
from sketchd.broker.ports import HOST, free_ports

DEBEZIUM_VERSION = "3.7.1.Final"
_ARTIFACTS = (
    f"io.debezium:debezium-connector-postgres:{DEBEZIUM_VERSION}",
    *(f"org.apache.kafka:connect-{part}:{KAFKA_VERSION}" for part in ("api", "json", "runtime")),
)
_JAVA_OPTIONS = (
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.io.debezium=info",
)
_JSON = "org.apache.kafka.connect.json.JsonConverter"
#: What docs/walkthroughs/database.md tells users to set.
RECOMMENDED = {
    "skipped.operations": "none",
    "value.converter": _JSON,
    "value.converter.replace.null.with.default": "false",
}


class Connect:
    """A standalone worker with one connector, to be started and killed within a `with` block.

    `settings` are added to the connector's. Each table gets a topic with this many partitions.
    """

    def __init__(self, broker, postgres, tables, settings=RECOMMENDED, *, partitions=3):
        #: Begins the name of every topic that is made, and deleted after the block.
        self.name = f"debezium_{uuid.uuid4().hex[:10]}"
        self.topics = {table: f"{self.name}.public.{table}" for table in tables}
        self._broker, self._partitions = broker, partitions
        self._connector = {
            "name": self.name,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": HOST,
            "database.port": postgres.port,
            "database.user": USER,
            "database.dbname": DATABASE,
            "table.include.list": ",".join(f"public.{table}" for table in tables),
            **dict.fromkeys(("topic.prefix", "slot.name", "publication.name"), self.name),
            "poll.interval.ms": 20,
            # PostgreSQL takes a moment to free the slot of a killed connector.
            "slot.retry.delay.ms": 500,
            "slot.max.retries": 100,
            **settings,
        }

    def __enter__(self):
        self._java, self._jars = find_java(), kafka_jars(*_ARTIFACTS)
        with KafkaAdminClient(bootstrap_servers=self._broker) as admin:
            topics = {name: {"num_partitions": self._partitions} for name in self.topics.values()}
            admin.create_topics(topics, wait_for_metadata=True)
        self._sandbox = Sandbox().__enter__()
        self._log = self._sandbox.folder / "log"
        return self

    def __exit__(self, *_):
        self._sandbox.__exit__()
        with KafkaAdminClient(bootstrap_servers=self._broker) as admin:
            admin.delete_topics([t for t in admin.list_topics() if t.startswith(self.name)])

    def start(self, flush_ms=3_600_000):
        """Launch the worker, and do not wait for it.

        It saves its position every `flush_ms`. By default only `stop` does, so the caller decides
        just what a kill re-sends.
        """
        worker = {"offset.storage.file.filename": "offsets", "offset.flush.interval.ms": flush_ms}
        self._launch("ConnectStandalone", worker, self._write("connector", self._connector))

    def stop(self):
        """Shut down in good order, which saves the position."""
        self._sandbox.stop(self._process, signal.SIGTERM)

    def kill(self):
        self._sandbox.kill(self._process)

    def output(self):
        """What the worker has logged since it last started."""
        return self._log.read_text(errors="replace")

    def until(self, condition, what):
        """Wait, but fail at once if the worker or its task has died."""

        def is_met():
            if self._process.poll() is not None or "will not recover" in self.output():
                raise RuntimeError(f"Connect failed during the wait for {what}")
            return condition()

        try:
            return wait_until(is_met, what)
        except (RuntimeError, TimeoutError) as error:
            error.add_note(self.output()[-6000:])
            raise

    def until_streaming(self):
        self.until(lambda: "Processing messages" in self.output(), "Debezium to stream")

    def _launch(self, main, worker, *arguments):
        (self._port,) = free_ports(1)
        common = {
            "bootstrap.servers": self._broker,
            "key.converter": _JSON,
            "value.converter": _JSON,
            "plugin.discovery": "service_load",
            # Without this, the REST port opens on every address.
            "listeners": f"http://{HOST}:{self._port}",
        }
        java = [self._java, *_JAVA_OPTIONS, f"-Djava.io.tmpdir={self._sandbox.folder}"]
        java += ["-cp", self._jars / "*", f"org.apache.kafka.connect.cli.{main}"]
        command = [*java, self._write("worker", common | worker), *arguments]
        self._process = self._sandbox.start(command, self._log)

    def _write(self, name, settings):
        path = self._sandbox.folder / f"{name}.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        return path


class ExactlyOnceConnect(Connect):
    """A distributed worker, as only that mode writes events and positions in one transaction."""

    def start(self):
        worker = {
            "group.id": self.name,
            "exactly.once.source.support": "enabled",
            # These let a new worker take over soon from a killed one.
            "session.timeout.ms": 6000,
            "heartbeat.interval.ms": 500,
            "scheduled.rebalance.max.delay.ms": 0,
            "offset.storage.partitions": 1,
            "status.storage.partitions": 1,
        }
        for kind in ("config", "offset", "status"):
            worker[f"{kind}.storage.topic"] = f"{self.name}.{kind}"
            worker[f"{kind}.storage.replication.factor"] = 1
        self._launch("ConnectDistributed", worker)

    def register(self):
        """Create the connector. It is kept in Kafka, so later workers find it there."""
        settings = self._connector | {"exactly.once.support": "required"}
        body = json.dumps({key: str(value) for key, value in settings.items()})

        def is_accepted():
            with suppress(ConnectionError), closing(HTTPConnection(HOST, self._port)) as rest:
                headers = {"Content-Type": "application/json"}
                rest.request("PUT", f"/connectors/{self.name}/config", body, headers)
                return rest.getresponse().status < 300
            return False

        self.until(is_accepted, "Connect to accept the connector")
