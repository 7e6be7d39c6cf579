"""Kafka's own jars, run as a KRaft cluster on loopback."""

import base64
import json
import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from sketchd.broker.jars import find_java, kafka_jars
from sketchd.broker.ports import HOST, free_ports, require_free
from sketchd.broker.settings import READY, START_SECONDS, small_cluster
from sketchd.errors import SketchdError

_JAVA_OPTIONS = (
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)


class LocalCluster:
    """Brokers that run within a `with` block, and end with this process even if it is killed.

    Nodes are numbered from 1, as Kafka's metadata names them. Each is also a controller, so most
    of them must be up. `port` is that of node 1. `properties` override Kafka's settings on every
    node. `listeners` adds listeners on free ports, by name and security protocol, and
    `format_options` go to Kafka's storage tool:

        LocalCluster(
            listeners={"SCRAM": "SASL_PLAINTEXT"},
            properties={"sasl.enabled.mechanisms": "SCRAM-SHA-256", ...},
            format_options=["--add-scram", "SCRAM-SHA-256=[name=reader,password=secret]"],
        )
    """

    #: Holds each node's settings, data and output while the cluster runs.
    folder: Path

    def __init__(
        self,
        nodes: int = 1,
        port: int | None = None,
        properties: Mapping[str, object] | None = None,
        *,
        listeners: Mapping[str, str] | None = None,
        format_options: Sequence[str] = (),
        java_options: Sequence[str] = (),
    ) -> None:
        self.nodes = range(1, nodes + 1)
        self._properties = properties or {}
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self._format_options, self._java_options = format_options, java_options
        free = iter(free_ports(nodes * len(self._protocols), but=port))
        self._ports = {node: {name: next(free) for name in self._protocols} for node in self.nodes}
        if port:
            self._ports[1]["PLAINTEXT"] = port
        self._running: dict[int, subprocess.Popen[bytes]] = {}

    @property
    def address(self) -> str:
        """Bootstrap servers, with commas between them."""
        return self.address_of("PLAINTEXT")

    def address_of(self, listener: str) -> str:
        return ",".join(f"{HOST}:{ports[listener]}" for ports in self._ports.values())

    def __enter__(self) -> Self:
        self._java, self._jars = find_java(), kafka_jars()
        self.folder = Path(tempfile.mkdtemp(prefix="sketchd-kafka-"))
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", Path(__file__).with_name("watchdog.py"), self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            self._format()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        # Closing the pipe is not enough while a forked child holds it too.
        self._watchdog.communicate(b"end\n")

    def start(self, node: int | None = None) -> None:
        """Start a node, or all that are down, on the same data and ports, and wait for it."""
        down = [n for n in self._chosen(node) if n not in self._running]
        for n in down:
            for port in self._ports[n].values():
                require_free(port)
            self._launch(n, "kafka.Kafka", f"{n}.properties")
        deadline = time.monotonic() + START_SECONDS
        for n in down:
            while READY not in self.output(n):
                if self._running[n].poll() is not None or time.monotonic() > deadline:
                    self.kill(n)
                    raise self._failure(n)
                time.sleep(0.05)

    def stop(self, node: int | None = None) -> None:
        """Shut a node down in good order, or all of them."""
        for n in self._chosen(node):
            if n in self._running:
                self._running[n].terminate()
                # With no quorum left, a broker waits minutes for leave to go.
                with suppress(subprocess.TimeoutExpired):
                    self._running[n].wait(30)
                self.kill(n)

    def kill(self, node: int | None = None) -> None:
        """Crash a node, or all of them."""
        for n in self._chosen(node):
            if process := self._running.pop(n, None):
                process.kill()
                self._tell_watchdog()
                process.wait()

    def output(self, node: int = 1) -> str:
        """What a node has logged since it last started."""
        return (self.folder / f"{node}.log").read_text(errors="replace")

    def _chosen(self, node: int | None) -> Iterable[int]:
        if node is not None and node not in self.nodes:
            raise ValueError(f"no node {node}: nodes run from 1 to {len(self.nodes)}")
        return self.nodes if node is None else [node]

    def _format(self) -> None:
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        for node in self.nodes:
            settings = "".join(f"{key}={_escape(v)}\n" for key, v in self._settings(node).items())
            (self.folder / f"{node}.properties").write_text(settings)
            options = [f"--cluster-id={cluster_id}", f"--config={node}.properties"]
            self._launch(node, "kafka.tools.StorageTool", "format", *options, *self._format_options)
        for node in self.nodes:
            if self._running[node].wait():
                raise self._failure(node)
            self.kill(node)

    def _settings(self, node: int) -> dict[str, object]:
        urls = {name: f"{name}://{HOST}:{port}" for name, port in self._ports[node].items()}
        voters = (f"{n}@{HOST}:{ports['CONTROLLER']}" for n, ports in self._ports.items())
        return {
            **small_cluster(len(self.nodes)),
            "node.id": node,
            "log.dirs": self.folder / f"data-{node}",
            "controller.quorum.voters": ",".join(voters),
            "listeners": ",".join(urls.values()),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            **self._properties,
        }

    def _launch(self, node: int, *arguments: str) -> None:
        # The codecs unpack their native libraries into java.io.tmpdir.
        options = [*_JAVA_OPTIONS, f"-Djava.io.tmpdir={self.folder}", *self._java_options]
        with (self.folder / f"{node}.log").open("wb") as output:
            self._running[node] = subprocess.Popen(
                [self._java, *options, "-cp", self._jars / "*", *arguments],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                # Out of reach of Ctrl-C, so that clients can finish before their broker goes.
                start_new_session=True,
            )
        self._tell_watchdog()

    def _tell_watchdog(self) -> None:
        assert self._watchdog.stdin
        self._watchdog.stdin.write(b"".join(b"%d " % p.pid for p in self._running.values()) + b"\n")
        self._watchdog.stdin.flush()

    def _failure(self, node: int) -> SketchdError:
        output = self.output(node).strip()
        causes = re.findall(r"\w(?:Exception|Error): (.+)", output) or output.splitlines()
        cause = causes[-1] if causes else f"it logged nothing in {START_SECONDS} s"
        return SketchdError(f"Kafka did not start: {cause}")


def _escape(value: object) -> str:
    """As Java reads a properties file: ASCII, with backslash escapes."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return json.dumps(text)[1:-1]
