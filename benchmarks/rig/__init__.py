"""What the benchmarks on Kafka share: a broker, filled topics, and a watched engine."""

from benchmarks.rig.command import RESULTS, arguments, broker, require, save, table, verdict
from benchmarks.rig.engine import RESIDUAL, ROOT, Engine, Job
from benchmarks.rig.topics import MSGPACK, Topic, ratings, scratch
from benchmarks.rig.trace import steady

__all__ = [
    "MSGPACK",
    "RESIDUAL",
    "RESULTS",
    "ROOT",
    "Engine",
    "Job",
    "Topic",
    "arguments",
    "broker",
    "ratings",
    "require",
    "save",
    "scratch",
    "steady",
    "table",
    "verdict",
]
