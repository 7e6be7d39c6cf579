"""Loopback ports for brokers."""

import random
import socket

from sketchd.errors import ConfigError

HOST = "127.0.0.1"
# Below the ports of outgoing connections, which could take a broker's while it restarts.
_RANGE = range(15_000, 32_000)


def free_ports(count: int, but: int | None = None) -> list[int]:
    ports: set[int] = set()
    while len(ports) < count:
        # The system's generator, so that processes that share a seed still choose differently.
        port = random.SystemRandom().choice(_RANGE)
        if port != but and _obstacle(port) is None:
            ports.add(port)
    return list(ports)


def require_free(port: int) -> None:
    if obstacle := _obstacle(port):
        raise ConfigError(f"cannot listen on {HOST}:{port} ({obstacle}); choose another port")


def _obstacle(port: int) -> str | None:
    if not 0 < port < 2**16:
        return "ports run from 1 to 65535"
    with socket.socket() as probe:
        # As Kafka does: connections left by the last broker on this port are no obstacle.
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            return str(error.strerror).lower()
    return None
