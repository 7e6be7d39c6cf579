"""Finds a broker: the user's own, then one in Docker, then one on Java."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sketchd.broker.cluster import LocalCluster
from sketchd.broker.container import kafka_container
from sketchd.broker.jars import NoBrokerError
from sketchd.broker.ports import require_free


@contextmanager
def real_kafka(address: str | None = None, port: int | None = None) -> Iterator[str]:
    """The bootstrap address of a running broker.

    Without `address`, one is started on loopback, at `port` or a free one, and removed with its
    data on leaving. Raises `NoBrokerError` if this machine has no way to run one.
    """
    if address:
        yield address
        return
    if port:
        require_free(port)
    with ExitStack() as stack:
        try:
            address = stack.enter_context(kafka_container(port))
        except NoBrokerError as in_docker:
            try:
                address = stack.enter_context(LocalCluster(port=port)).address
            except NoBrokerError as on_java:
                raise NoBrokerError(f"cannot run Kafka here: {in_docker}, and {on_java}") from None
        yield address
