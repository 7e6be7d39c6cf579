"""Tells the format of a topic's values or keys, by trying each on a sample."""

import struct
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from threading import Event
from typing import Any, NamedTuple

from sketchd.config import Config, Stream
from sketchd.decode.formats.envelopes import unwrap
from sketchd.decode.formats.loader import Origin
from sketchd.decode.formats.loaders import Loaders
from sketchd.decode.formats.paths import embedded_json
from sketchd.decode.formats.schema_registry import from_headers, from_prefix
from sketchd.errors import InputError, SketchdError, Stopped
from sketchd.log import Messages

_TRIED = 100


class Payload(NamedTuple):
    """The value or the key of the message at `position`."""

    data: bytes | None
    messages: Messages
    position: int
    is_key: bool

    @classmethod
    def of(cls, messages: Messages, index: int, is_key: bool) -> "Payload":
        return cls(
            messages.key(index) if is_key else messages.value(index), messages, index, is_key
        )


def payloads(pieces: Iterable[Messages], *, of_keys: bool = False) -> list[Payload]:
    return [Payload.of(piece, index, of_keys) for piece in pieces for index in range(len(piece))]


def no_waiting() -> Event:
    """A `stop` that is already set, so that a registry that is down is an error and not a wait."""
    stop = Event()
    stop.set()
    return stop


def registry_is_down() -> SketchdError:
    return SketchdError("cannot reach the schema registry; check the [schema_registry] table")


def content_reader(
    format: str, stream: Stream, config: Config, *, is_key: bool = False
) -> Callable[[Payload], Any]:
    """Gives what a payload holds, out of any Connect wrapper; or None if it cannot be read."""
    load = _loader(format, stream, config, is_key)

    def read(payload: Payload) -> Any:
        try:
            return None if payload.data is None else load(payload)
        except Stopped:
            raise registry_is_down() from None
        except Exception:  # As in the decoder, whatever a message provokes only refuses it.
            return None

    return read


def detect_format(sample: Sequence[Payload], stream: Stream, config: Config) -> str:
    """The format of most payloads. Text that is not JSON is "string", even if it is CSV."""
    present = [payload for payload in sample if payload.data]
    tried = present[:: max(len(present) // _TRIED, 1)]
    data, is_key = [payload.data or b"" for payload in tried], sample[0].is_key
    side = "keys" if is_key else "messages"

    def share(format: str, fits: Callable[[Any], bool]) -> float:
        read = content_reader(format, stream, config, is_key=is_key)
        return sum(fits(read(payload)) for payload in tried) / len(tried)

    if not tried:
        raise InputError(f"the sampled {side} are all empty or tombstones; send some with data")
    has_schema_id = _most(map(_names_a_schema, tried))
    # The registry also prefixes JSON, which needs no schema.
    shares = {format: share(format, _has_records) for format in ("json", "msgpack")}
    if max(shares.values()) >= 0.5:
        return max(shares, key=shares.__getitem__)
    number = _java_number(data)
    if has_schema_id and not number:
        if not config.schema_registry:
            raise InputError(
                f"the {side} name a schema in a registry, so they are probably Avro or Protobuf; "
                "pass --config FILE, where FILE has a [schema_registry] table with its `url`"
            )
        shares = {format: share(format, lambda c: c is not None) for format in ("avro", "protobuf")}
        if not any(shares.values()):
            raise InputError(f"cannot read the {side}: {_failure(tried[0], stream, config)}")
    if not number and any(shares.values()):
        return max(shares, key=shares.__getitem__)
    if number or _most(map(_is_text, data)):
        return number or "string"
    raise InputError(
        f"the {side} are not JSON, msgpack, text or Java's numbers; one begins {data[0][:24]!r}. "
        "For Avro or Protobuf with no registry, pass --config FILE, where FILE has a stream for "
        "this topic with its `format` and `schema_file`"
    )


def _loader(format: str, stream: Stream, config: Config, is_key: bool) -> Callable[[Payload], Any]:
    loaders = Loaders(format, stream, config, no_waiting(), (), is_key=is_key)

    def load(payload: Payload) -> Any:
        content = loaders.load(payload.data or b"", format, payload.messages, payload.position)
        if format != "string" and isinstance(content, str):
            inner = embedded_json(content)
            content = inner if isinstance(inner, dict | list) else content
        return list(map(unwrap, content)) if isinstance(content, list) else unwrap(content)

    return load


def _has_records(content: Any) -> bool:
    records = content if isinstance(content, list) else [content]
    return any(isinstance(r, dict) and any(isinstance(name, str) for name in r) for r in records)


def _names_a_schema(payload: Payload) -> bool:
    messages = payload.messages
    headers = partial(messages.headers, payload.position)
    origin = Origin(messages.partition.topic, payload.is_key, headers)
    try:
        return bool(from_prefix(payload.data or b"") or from_headers(origin))
    except ValueError:
        return False


def _java_number(data: list[bytes]) -> str | None:
    size = next((size for size in (4, 8) if _most(len(each) == size for each in data)), None)
    fitting = [each for each in data if len(each) == size]
    if size is None or all(map(_is_text, fitting)):
        return None
    if size == 4:
        # Floats from 0.001 to 10 million are ints in a narrow range, around 1.1e9.
        floats = [abs(struct.unpack(">f", each)[0]) for each in fitting if any(each)]
        return "float" if floats and _most(1e-3 < f < 1e7 for f in floats) else "int"
    # A short datum after a registry's prefix also makes 8 bytes.
    if len({each[:5] for each in fitting}) == 1 and 0 < int.from_bytes(fitting[0][:5]) < 1000:
        return None
    # A double's exponent makes it a huge long, and a long of usual size is a tiny double.
    doubles = [abs(struct.unpack(">d", each)[0]) for each in fitting if any(each)]
    return "double" if doubles and _most(1e-30 < d < 1e30 for d in doubles) else "long"


def _is_text(data: bytes) -> bool:
    try:
        return "".join(data.decode().split()).isprintable()
    except UnicodeDecodeError:
        return False


def _most(flags: Iterable[bool]) -> bool:
    counted = list(flags)
    return sum(counted) >= 0.8 * len(counted)


def _failure(payload: Payload, stream: Stream, config: Config) -> str:
    reasons = []
    for format in ("avro", "protobuf"):
        try:
            _loader(format, stream, config, payload.is_key)(payload)
        except Exception as error:
            reasons.append(f"{error!s:.200}")
    return "; ".join(dict.fromkeys(reasons))
