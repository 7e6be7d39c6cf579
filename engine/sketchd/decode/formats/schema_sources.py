"""The rule that Avro and Protobuf share: every side that uses them needs a schema."""

from sketchd.config import Config, Stream
from sketchd.errors import ConfigError


def require_source(format: str, stream: Stream, config: Config, *, is_key: bool) -> None:
    """Raises ConfigError unless a registry or a file can describe the keys, or the values."""
    if config.schema_registry:
        return
    if is_key:
        raise ConfigError(
            f"{format} keys need a [schema_registry], since `schema_file` describes values alone"
        )
    if not stream.schema_file:
        raise ConfigError(f"{format} needs `schema_file` or a [schema_registry]")


def require_sources(format: str, stream: Stream, config: Config) -> None:
    """The same for each side whose format is set to this one."""
    for is_key, used in ((False, stream.format), (True, stream.key_format)):
        if used == format.lower():
            require_source(format, stream, config, is_key=is_key)
