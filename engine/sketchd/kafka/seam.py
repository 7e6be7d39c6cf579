"""The one place that reaches inside kafka-python.

The library keeps doing all the protocol work. Only where it would make an object of each record,
`poll()` yields a `Fetch` of raw batches instead; and fetches run ahead, and come off the socket
without being copied about. Tests hold it against the ordinary `poll()`.
"""

import logging
import socket
import ssl
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from kafka import errors

from sketchd.kafka.batches import MAGIC, scan_batches
from sketchd.kafka.fetch import Fetch
from sketchd.log.messages import as_bytes
from sketchd.log.offsets import Partition

log = logging.getLogger(__name__)

#: Smaller responses, which all but fetches are, take the library's own way.
_LARGE = 2**16


def install(consumer: Any) -> bool:
    """Make this consumer yield `Fetch` objects. False, with a warning, if the seam is missing."""
    try:
        from kafka.record.memory_records import MemoryRecords

        base = consumer._fetcher.PartitionRecords
        _ = consumer._fetcher.fetch_records, consumer._fetcher.send_fetches
        _ = base._unpack_records, base._maybe_skip_record, base.drain, MemoryRecords._buffer
    except (ImportError, AttributeError):
        log.warning("this kafka-python lacks the seam for the compiled reader; reading is slower")
        return False

    class RawRecords(base):  # type: ignore[misc, valid-type]
        def _maybe_skip_record(self, record: Any) -> bool:
            return not isinstance(record, Fetch) and super()._maybe_skip_record(record)

        def _unpack_records(self, partition: Any, records: Any, *rest: Any) -> Iterator[Any]:
            data = as_bytes(records._buffer)
            batches = scan_batches(data)
            if not len(batches) or (batches[:, MAGIC] != 2).any():
                yield from super()._unpack_records(partition, records, *rest)
                return
            fetch = Fetch.of(
                Partition(*partition), self.fetch_offset, data, batches, self.aborted_transactions
            )
            self.bytes_read, self.leader_epoch = len(data), fetch.leader_epoch
            self.next_fetch_offset = fetch.end
            yield fetch
            self.drain()

    consumer._fetcher.PartitionRecords = RawRecords
    _fetch_ahead(consumer._fetcher)
    _read_whole_frames(consumer)
    return True


def send(client: Any, requests: Iterable[tuple[Any, int | None]]) -> list[Any]:
    """The responses to requests that the library has no call for, each to a broker, or to any."""

    async def send_all() -> list[Any]:
        sent = [client._manager.send(request, node) for request, node in requests]
        return [await response for response in sent]

    return list(client._manager.run(send_all))


def keep_last_response(connection: Any) -> None:
    """The library drops bytes that come with the end of the stream, as a refused login's do."""
    connection_made = connection.connection_made

    def made(transport: Any) -> None:
        receive = transport._sock_recv

        def receive_before_failing() -> tuple[bytes, Exception | None]:
            data, error = receive()
            return data, None if data else error  # The next read meets the end again.

        transport._sock_recv = receive_before_failing
        connection_made(transport)

    connection.connection_made = made


def _fetch_ahead(fetcher: Any) -> None:
    """Ask for more before handing over what came, which the library omits if it had to wait."""
    fetch_records = fetcher.fetch_records

    def fetch_and_ask(*arguments: Any, **options: Any) -> Any:
        records, is_idle = fetch_records(*arguments, **options)
        if records:
            fetcher.send_fetches()
        return records, is_idle

    fetcher.fetch_records = fetch_and_ask


def _read_whole_frames(consumer: Any) -> None:
    """Give each new connection a `_Frames`, if the library is laid out as expected."""
    try:
        from kafka.net.transport import KafkaTCPTransport
        from kafka.protocol.parser import KafkaProtocol

        _spare_the_last_copy()
        connect = consumer._manager._connect
        _ = KafkaTCPTransport._sock_recv, KafkaProtocol._process_response
        _ = KafkaProtocol._validate_frame_size
    except (ImportError, AttributeError, TypeError):
        return

    def connect_with_frames(node: Any, connection: Any, **options: Any) -> Any:
        connection_made = connection.connection_made

        def made(transport: Any) -> None:
            connection_made(transport)
            frames = _Frames(transport._sock, connection.parser)
            transport._sock_recv, connection.parser.receive_bytes = frames.receive, frames.parse

        connection.connection_made = made
        return connect(node, connection, **options)

    consumer._manager._connect = connect_with_frames


@cache
def _spare_the_last_copy() -> None:
    """The library's generated decoders call `bytes` on each partition's records."""
    from kafka.protocol.consumer import FetchResponse

    def keep(data: memoryview) -> bytes | memoryview:
        # Other consumers in this process share the decoders, and their buffers are no arrays.
        return data if len(data) >= _LARGE and isinstance(data.obj, np.ndarray) else bytes(data)

    for version in range(FetchResponse.max_version + 1):
        is_flexible = FetchResponse.flexible_version_q(version)
        decode = FetchResponse._struct.compiled_decode_from(
            version, is_flexible, is_flexible, FetchResponse[None]
        )
        decode.__globals__["bytes"] = keep


class _Frames:
    """Receives each response straight into a buffer of its size.

    The library reads 4,096 bytes at a time and then copies them seven times, holding the GIL.
    """

    def __init__(self, source: Any, parser: Any) -> None:
        self._socket, self._parser, self._parse_bytes = source, parser, parser.receive_bytes
        # Under TLS, bytes on the socket are not bytes of the response.
        self._can_wait = sys.platform == "linux" and not isinstance(source, ssl.SSLSocket)
        self._size = memoryview(bytearray(4))
        self._buffer, self._filled = self._size, 0

    def receive(self) -> tuple[list[memoryview], Exception | None]:
        frames: list[memoryview] = []
        try:
            while count := self._socket.recv_into(self._buffer[self._filled :]):
                self._filled += count
                if missing := len(self._buffer) - self._filled:
                    if self._can_wait:
                        self._wake_after(missing)
                        return frames, None
                    continue
                if self._buffer is self._size:
                    size = int.from_bytes(self._size, signed=True)
                    self._parser._validate_frame_size(size)
                    self._buffer, self._filled = np.empty(size, np.uint8).data, 0
                else:
                    frames.append(self._buffer)
                    self._buffer, self._filled = self._size, 0
        except (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            if self._can_wait:
                self._wake_after(len(self._buffer) - self._filled)
            return frames, None
        except (OSError, errors.KafkaError) as error:
            return [], errors.KafkaConnectionError(error)
        return frames, None if frames else errors.KafkaConnectionError("socket disconnected")

    def _wake_after(self, missing: int) -> None:
        """Each wake-up costs a turn of the event loop, so sleep until much has come."""
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, min(missing, 2**22))

    def parse(self, frames: list[memoryview]) -> list[Any]:
        responses = []
        for frame in frames:
            if len(frame) < _LARGE:
                responses += self._parse_bytes(len(frame).to_bytes(4) + frame)
            else:
                responses.append(self._parser._process_response(_Frame(frame)))
        return responses


class _Frame:
    """A file whose last, large read is a view and not a copy."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._at = data, 0

    def read(self, size: int | None = None) -> bytes | memoryview:
        if size is None:
            return self._data[self._at :]
        self._at += size
        return bytes(self._data[self._at - size : self._at])

    def seek(self, position: int) -> None:
        self._at = position
