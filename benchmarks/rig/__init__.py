"""What the benchmarks on Kafka share: a broker, filled topics, and a watched engine."""

from benchmarks.rig.command import RESULTS, arguments, broker, require, save, table, verdict
from benchmarks.rig.engine import RESIDUAL, ROOT, Engine, Job
from benchmarks.rig.pools import Pool, ratings
from benchmarks.rig.topics import MSGPACK, Topic, scratch
from benchmarks.rig.trace import steady

__all__ = [
    "MSGPACK",
    "RESIDUAL",
    "RESULTS",
    "ROOT",
    "Engine",
    "Job",
    "Pool",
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
