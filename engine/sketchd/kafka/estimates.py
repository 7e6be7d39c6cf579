"""Reads estimates from the output topic, each whole however large."""

import logging
import os
from collections.abc import Generator
from contextlib import closing
from typing import cast

import msgspec

from sketchd.config import Config, load_config
from sketchd.errors import LogChangedError
from sketchd.kafka.acls import Acl
from sketchd.kafka.client import Connection
from sketchd.kafka.log import KafkaLog
from sketchd.kafka.parts import Assembler
from sketchd.log import Partition
from sketchd.output.estimate import Estimate, decode

log = logging.getLogger(__name__)


def read_estimates(
    config: Config | str | os.PathLike[str],
    sketch: str | None = None,
    *,
    history: bool = True,
    follow: bool = False,
) -> Generator[Estimate, None, None]:
    """The estimates on a config's output topic, oldest first for each sketch.

    `history=False` skips those already there, and `follow=True` waits for more, for ever.
    """
    config = config if isinstance(config, Config) else load_config(config)
    topic, connection = (
        config.output.topic,
        Connection(config.kafka, patience=None if follow else 10),
    )
    with closing(KafkaLog(connection, config.limits)) as kafka:
        kafka.require([Acl("Read", "topic", topic)])
        kafka.wait_for([topic], for_ever=follow)
        info = kafka.describe([topic])[topic]
        start = info.first if history else info.end
        with closing(kafka.follow(start) if follow else kafka.read(start, info.end)) as pieces:
            for messages in pieces:
                for index in range(len(messages)):
                    if sketch is None or messages.key(index) == sketch.encode():
                        estimate = _as_estimate(messages.value(index))
                        if estimate is not None:
                            yield _whole(estimate, kafka) if "parts" in estimate else estimate


def _as_estimate(data: bytes | None) -> Estimate | None:
    try:
        content = decode(data or b"")
    except (msgspec.DecodeError, UnicodeDecodeError):
        content = None
    if isinstance(content, dict) and {"sketch", "result"} <= content.keys():
        return cast(Estimate, content)
    log.warning("skipped a message on the output topic that is not an estimate")
    return None


def _whole(summary: Estimate, kafka: KafkaLog) -> Estimate:
    where, assembler = summary["parts"], Assembler()
    partition = Partition(where["topic"], where["partition"])
    try:
        with closing(kafka.read({partition: where["start"]}, {partition: where["end"]})) as pieces:
            for messages in pieces:
                for index in range(len(messages)):
                    done = assembler.add(messages.value(index) or b"", messages.start)
                    if done and done[0].hex() == where["id"]:
                        return cast(Estimate, decode(done[1]))
    except (LogChangedError, ValueError):
        pass
    lost = f"only a summary is left: the rest is no longer on {where['topic']!r}"
    return {**summary, "warnings": [*summary["warnings"], lost]}
