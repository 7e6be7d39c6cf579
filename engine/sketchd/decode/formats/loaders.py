"""The loader for each format's name."""

from collections.abc import Callable, Sequence
from functools import partial
from threading import Event
from typing import Any

from sketchd.api.registry import installed
from sketchd.config import Config, Stream
from sketchd.config.streams import PRIMITIVE_FORMATS
from sketchd.decode.formats.csv_loader import CsvLoader
from sketchd.decode.formats.json_loader import load_json
from sketchd.decode.formats.loader import Loader, Origin
from sketchd.decode.formats.msgpack_loader import load_msgpack
from sketchd.decode.formats.primitives import load_primitive
from sketchd.errors import Stopped
from sketchd.log import Messages


class Loaders:
    """Decodes the keys or the values of a stream's messages, one at a time.

    Args:
        format: The side's own format. JSON and msgpack are also offered, since files arrive as
            those.
        stream: Gives the format's settings.
        config: Gives the limits and the schema registry.
        fields: The paths that will be read from this side; none means all.
        stop: Ends a wait for the schema registry.
        is_key: Whether the side is the key.
    """

    def __init__(
        self,
        format: str,
        stream: Stream,
        config: Config,
        stop: Event,
        fields: Sequence[str],
        *,
        is_key: bool,
    ) -> None:
        self._is_key = is_key
        self._loaders = {
            name: _build(name, stream, config, stop, fields, is_key)
            for name in {"json", "msgpack", format}
        }

    def frame(self, format: str, paths: tuple[str, ...], messages: Messages, index: int) -> Any:
        """The `Frame` of an Avro or Protobuf value, or None where `load` would refuse it."""
        loader: Any = self._loaders[format]
        try:
            return loader.frame(
                messages.value(index), Origin(messages.partition.topic, False, list), paths
            )
        except ValueError:
            return None

    def load(self, data: bytes, format: str, messages: Messages, index: int) -> Any:
        """The content of a key or a value. Raises `ValueError` with the reason to refuse it."""
        origin = Origin(messages.partition.topic, self._is_key, partial(messages.headers, index))
        try:
            return self._loaders[format](data, origin)
        except Stopped:
            raise
        except Exception as error:
            raise ValueError(f"not valid {format}: {str(error) or type(error).__name__}") from None


def _build(
    format: str, stream: Stream, config: Config, stop: Event, fields: Sequence[str], is_key: bool
) -> Loader:
    if format == "avro":
        from sketchd.decode.formats.avro import avro_loader

        return avro_loader(stream, config, stop, fields, is_key=is_key)
    if format == "protobuf":
        from sketchd.decode.formats.protobuf import protobuf_loader

        return protobuf_loader(stream, config, stop, fields, is_key=is_key)
    load: Callable[[bytes], Any]
    if format == "csv":
        load = CsvLoader(stream, fields, config.limits.message_bytes)
    elif format in PRIMITIVE_FORMATS:
        load = partial(load_primitive, format)
    else:
        built_in = {"json": load_json, "msgpack": load_msgpack}
        load = built_in.get(format) or installed().formats[format]
    return lambda data, _: load(data)
