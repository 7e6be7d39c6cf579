"""Apache's own Kafka image, run by testcontainers, whose reaper removes it if we are killed."""

import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from sketchd.broker.jars import KAFKA_VERSION, NoBrokerError
from sketchd.broker.ports import HOST, free_ports
from sketchd.broker.settings import READY, START_SECONDS, small_cluster

log = logging.getLogger(__name__)
IMAGE = f"apache/kafka:{KAFKA_VERSION}"


@contextmanager
def kafka_container(port: int | None) -> Iterator[str]:
    _require_docker()
    port = port or free_ports(1)[0]
    log.info("starting %s in Docker", IMAGE)
    with ExitStack() as stack:
        try:
            stack.enter_context(_container(port))
            # A remote engine publishes the port on its own loopback, which is of no use here.
            socket.create_connection((HOST, port), timeout=10).close()
        except Exception as error:  # Docker, requests and testcontainers share no base class.
            cause = str(error).partition("\n")[0][:200]
            log.warning("Docker did not run %s: %s", IMAGE, cause)
            raise NoBrokerError(f"Docker did not run {IMAGE} ({cause})") from error
        yield f"{HOST}:{port}"


def _require_docker() -> None:
    try:
        from testcontainers.core.docker_client import DockerClient
    except ImportError:
        raise NoBrokerError("testcontainers, which runs it in Docker, is not installed") from None
    try:
        with closing(DockerClient(timeout=5).client) as client:
            client.ping()
    except Exception as error:
        raise NoBrokerError("no Docker engine answers") from error


def _container(port: int) -> Any:
    # Not KafkaContainer: it works only with Confluent's image, and listens on every interface.
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    settings = {
        **small_cluster(1),
        "node.id": 1,
        "controller.quorum.voters": "1@localhost:9093",
        "listeners": "HOST://:9092,CONTROLLER://localhost:9093,PLAINTEXT://localhost:9094",
        "advertised.listeners": f"HOST://{HOST}:{port},PLAINTEXT://localhost:9094",
        "listener.security.protocol.map": "HOST:PLAINTEXT,CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
    }
    container = DockerContainer(IMAGE).with_env("KAFKA_HEAP_OPTS", "-Xmx512m")
    for name, value in settings.items():
        container.with_env(f"KAFKA_{name.upper().replace('.', '_')}", str(value))
    # `with_bind_ports` takes no interface, but Docker is handed this table as it is.
    container.ports["9092/tcp"] = (HOST, port)
    return container.waiting_for(LogMessageWaitStrategy(READY).with_startup_timeout(START_SECONDS))
