"""Writes estimates, alerts and dead letters to their topics, each at least once."""

import json
from collections.abc import Iterable
from typing import Any

from kafka.errors import KafkaTimeoutError

from sketchd.config import Output
from sketchd.errors import Stopped
from sketchd.kafka.client import abandon
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import OVERHEAD, split
from sketchd.log import Rejection
from sketchd.output.estimate import Estimate, encode

# The varints for the sizes of a header's name and value.
_HEADER_OVERHEAD = 10


class KafkaSink:
    def __init__(self, kafka: KafkaLog, output: Output) -> None:
        self._kafka, self._output = kafka, output
        self._room = output.max_message_bytes - OVERHEAD
        self._made: set[str] = set()
        self._producer = kafka.connection.producer(
            delivery_timeout_ms=40_000,
            max_block_ms=5000,
            # Or each of a backlog's estimates would take a request of its own.
            linger_ms=3,
            batch_size=min(2**18, self._room),
        )
        for topic in (output.topic, output.dead_letter_topic):
            self._make(topic)

    def close(self) -> None:
        abandon(self._producer)

    def publish(self, estimate: Estimate) -> None:
        self.publish_all([estimate])

    def publish_all(self, estimates: Iterable[Estimate]) -> None:
        self._deliver(self._output.topic, [self._message(estimate) for estimate in estimates])

    def alert(self, event: dict[str, Any]) -> None:
        value = encode(event, self._output.format)
        self._deliver(self._output.alerts_topic, [{"key": event["alert"].encode(), "value": value}])

    def dead_letters(self, letters: Iterable[tuple[str, Rejection]]) -> None:
        messages = [dead_letter(stream, rejection, self._room) for stream, rejection in letters]
        self._deliver(self._output.dead_letter_topic, messages)

    def _message(self, estimate: Estimate) -> dict[str, Any]:
        key, value = estimate["sketch"].encode(), encode(estimate, self._output.format)
        if len(value) > self._room:
            value = encode(self._summary(estimate, key, value), self._output.format)
        return {"key": key, "value": value}

    def _summary(self, estimate: Estimate, key: bytes, whole: bytes) -> Estimate:
        """Send the whole estimate in parts, and leave its largest fields out of the summary."""
        identity, parts = split(whole, self._room)
        messages = [{"key": key, "value": part} for part in parts]
        places = self._deliver(self._output.parts_topic, messages)
        result = estimate["result"] or {}
        kept, room = set(), min(self._room // 2, 2**16)
        for size, name in sorted((_size(value, room), name) for name, value in result.items()):
            if (room := room - size - len(name)) >= 0:
                kept.add(name)
        where = {
            "topic": self._output.parts_topic,
            "partition": places[0].partition,
            "start": min(place.offset for place in places),
            "end": max(place.offset for place in places) + 1,
            "id": identity.hex(),
            "omitted": [name for name in result if name not in kept],
        }
        return {
            **estimate,
            "result": {n: v for n, v in result.items() if n in kept},
            "parts": where,
        }

    def _deliver(self, topic: str, messages: list[dict[str, Any]]) -> list[Any]:
        self._make(topic)
        places: list[Any] = []

        def attempt() -> list[Any]:
            sent = []
            for message in messages[len(places) :]:  # A retry goes on from the one that failed.
                self._kafka.connection.guard()
                sent.append(self._producer.send(topic, **message))
            for future in sent:
                places.append(self._await(future))
            return places

        return self._kafka.connection.retry(attempt)

    def _await(self, future: Any) -> Any:
        while not future.is_done:
            try:
                return future.get(timeout=0.5)
            except KafkaTimeoutError:
                if self._kafka.connection.stop.is_set():
                    raise Stopped from None
        return future.get()

    def _make(self, topic: str) -> None:
        if topic not in self._made:  # Two threads may both create it, which is harmless.
            self._kafka.create(topic)
            self._made.add(topic)


def dead_letter(stream: str, rejection: Rejection, room: int) -> dict[str, Any]:
    """The message as it came, so that it can be mended and sent again, with more headers.

    `room` is for its own key, headers and value, which take it in that order.
    """
    key = rejection.key and rejection.key[: room // 2]
    room -= len(key or b"")
    original, nulls, header_room = [], [], room // 2
    for name, content in rejection.headers:
        size = len(name.encode()) + len(content or b"") + _HEADER_OVERHEAD
        if content is None:  # kafka-python cannot send a null, so `null_headers` names it too.
            size += len(json.dumps(name)) + 2
        if size <= header_room:
            original.append((name, content or b""))
            nulls += [name] if content is None else []
            room, header_room = room - size, header_room - size
    value = rejection.value[:room]
    headers = {
        "reason": rejection.reason,
        "stream": stream,
        "topic": rejection.partition.topic,
        "partition": rejection.partition.number,
        "offset": rejection.offset,
    }
    if nulls:
        headers["null_headers"] = json.dumps(nulls)
    if len(value) < len(rejection.value):
        headers["truncated_from"] = len(rejection.value)
    if dropped := len(rejection.headers) - len(original):
        headers["dropped_headers"] = dropped
    encoded = [(name, str(said).encode(errors="replace")) for name, said in headers.items()]
    return {"key": key, "value": value, "headers": [*original, *encoded]}


def _size(value: Any, limit: int) -> int:
    """The encoded size, without encoding what is plainly over the limit."""
    count = getattr(value, "size", len(value) if isinstance(value, list) else 1)
    return count if count > limit else len(encode(value))
