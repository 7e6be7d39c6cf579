"""The TOML config: its tables, and how it is read and checked."""

from sketchd.config.job import Config, SketchSpec, View
from sketchd.config.loading import load_config
from sketchd.config.streams import Stream
from sketchd.config.tables import Alert, Kafka, Limits, Output, Receiver, SchemaRegistry
from sketchd.config.windows import Window

__all__ = [
    "Alert",
    "Config",
    "Kafka",
    "Limits",
    "Output",
    "Receiver",
    "SchemaRegistry",
    "SketchSpec",
    "Stream",
    "View",
    "Window",
    "load_config",
]
