"""The estimate message. docs/estimates.md describes each field."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, NotRequired, Protocol, TypedDict

import msgspec
import numpy as np

VERSION = 1
# Large arrays are encoded in slices of this many numbers, so that other threads get the GIL.
_SLICE = 2**15


class Verdict(TypedDict):
    """An `unusual` rule's, on one final window. The range is None while the rule learns."""

    value: float | None
    expected: float | None
    low: float | None
    high: float | None
    firing: bool


class Estimate(TypedDict):
    version: int
    sketch: str
    plugin: str
    method: str
    time: str
    offsets: dict[str, dict[str, int]]
    window: dict[str, Any] | None
    updates: int
    rejected: int
    memory_bytes: int
    guarantee: dict[str, Any]
    warnings: list[str]
    #: Inside the engine it may hold NumPy arrays. It is None where `error` says why.
    result: dict[str, Any] | None
    group: NotRequired[str]
    late: NotRequired[int]
    unusual: NotRequired[dict[str, Verdict]]
    error: NotRequired[str]
    parts: NotRequired[dict[str, Any]]


class Sink(Protocol):
    """One that can take many estimates for less also has `publish_all(estimates)`."""

    def publish(self, estimate: Estimate) -> None:
        """Return once the estimate is safely out. Several threads may call it."""


def publish_all(sink: Sink, estimates: Sequence[Estimate]) -> None:
    """Return once all are safely out."""
    if hasattr(sink, "publish_all"):
        sink.publish_all(estimates)
    else:
        for estimate in estimates:
            sink.publish(estimate)


@lru_cache(maxsize=16)  # One window's end is the next one's start, in every group.
def timestamp(epoch_ms: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=int(epoch_ms))
    precision = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=precision).replace("+00:00", "Z")


def encode(value: Any, format: str = "json") -> bytes:
    """Strict JSON, in which a number that is not finite becomes null; or msgpack."""
    if format == "json":
        return msgspec.json.encode(value, enc_hook=_as_json)
    return msgspec.msgpack.encode(value, enc_hook=_as_msgpack)


def decode(data: bytes) -> Any:
    """An object in either format."""
    return msgspec.json.decode(data) if data[:1] == b"{" else msgspec.msgpack.decode(data)


def _slices(array: Any) -> Iterator[list[Any]]:
    step = max(1, _SLICE * len(array) // array.size)
    return (array[start : start + step].tolist() for start in range(0, len(array), step))


def _is_large(value: Any) -> bool:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"a result cannot hold a {type(value).__name__}")
    return value.size > _SLICE


def _as_json(value: Any) -> Any:
    if not _is_large(value):
        return value.tolist()
    return msgspec.Raw(b"[%s]" % b",".join(encode(part)[1:-1] for part in _slices(value)))


def _as_msgpack(value: Any) -> Any:
    if not _is_large(value):
        return value.tolist()
    return [msgspec.Raw(encode(item, "msgpack")) for part in _slices(value) for item in part]
