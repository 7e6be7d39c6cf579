"""A log of messages that can be read again by offset: what Kafka and files have in common."""

from sketchd.log.last_read import LastRead, LastReads
from sketchd.log.messages import Messages, Rejection
from sketchd.log.offsets import Offsets, Partition, describe, flatten, nest
from sketchd.log.protocol import UNKNOWN_END, Log, TopicInfo

__all__ = [
    "UNKNOWN_END",
    "LastRead",
    "LastReads",
    "Log",
    "Messages",
    "Offsets",
    "Partition",
    "Rejection",
    "TopicInfo",
    "describe",
    "flatten",
    "nest",
]
