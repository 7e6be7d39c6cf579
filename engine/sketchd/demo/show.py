"""The demo's story: steady traffic, a worm that is found and named, and its removal."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

from sketchd import service
from sketchd.broker import NoBrokerError, real_kafka
from sketchd.config import Config
from sketchd.demo.exact import Exact
from sketchd.demo.screen import Screen
from sketchd.demo.stage import Latest, Stage, write_job
from sketchd.demo.traffic import CLIENTS, HISTORY_MINUTES, SERVERS, Traffic
from sketchd.output.estimate import Estimate

_COMPILING = "A first run also compiles kernels: 20 s or more."
_WORM = "Planted change: a worm on {} starts to probe the databases."
_REMOVED = "The worm is removed, and its connections close."
#: The least that the story takes, and the worm's part of it. It starts 30% of the way through.
_FEWEST_MINUTES, _WORM_MINUTES, _WORM_START = 30, 12, 0.3


def run_demo(seconds: int, address: str | None) -> None:
    screen = Screen()
    with ExitStack() as held:
        held.enter_context(screen.open())
        folder = Path(held.enter_context(TemporaryDirectory(prefix="sketchd-demo-")))
        screen.say("sketchd demo", "bold")
        screen.say(
            f"A is a matrix of the open connections from {len(CLIENTS):,} clients to "
            f"{len(SERVERS):,} servers."
        )
        screen.say("Opening one adds 1 to an entry, and closing it subtracts 1.")
        screen.say("The alert has no threshold. It learns from two hours of traffic, sent first.")
        screen.wait("Starting Apache Kafka.")
        try:
            address = held.enter_context(real_kafka(address))
        except NoBrokerError as error:
            screen.say(f"The demo will read a file instead, since it {error}", "yellow")
            _on_file(write_job(folder, None), screen)
        else:
            config = write_job(folder, address)
            screen.say(f"Kafka is at {address}, and the topic is {config.topics[0]}.")
            _on_kafka(config, screen, seconds)
    screen.say("\nAll is cleaned up. For your own data, see `sketchd run --help`.")


def _on_kafka(config: Config, screen: Screen, seconds: int) -> None:
    pace = math.ceil(_FEWEST_MINUTES / seconds)
    traffic, exact, stage = Traffic(pace * seconds), Exact(), Stage(config)
    start, had_worm, previous = int(_WORM_START * seconds), False, 0
    screen.wait("Starting the engine.")
    with stage.open():
        screen.say(f"Live page: {stage.page()}", "bold")
        screen.say(
            f"Each second brings {pace} min of traffic. Ctrl-C stops the demo and cleans up."
        )
        screen.wait(f"Sending the two hours. {_COMPILING}")
        for second in _seconds(seconds):
            has_worm = 0 < pace * (second - start) <= _WORM_MINUTES
            if has_worm != had_worm:
                screen.say(_WORM.format(traffic.infected) if has_worm else _REMOVED)
            minutes = pace * (second - previous) if second else HISTORY_MINUTES
            had_worm, previous = has_worm, second
            for changes in traffic.minutes(minutes, has_worm=has_worm):
                for message in changes.messages():
                    stage.producer.send_message(message)
                exact.add(changes)
            estimates = stage.estimates(exact.updates, traffic.time - 60)
            _compare(screen, f"Second {second} of {seconds}", exact, estimates)


def _on_file(config: Config, screen: Screen) -> None:
    """A file gives one estimate, at its end. So this one ends with the worm at its height."""
    traffic, exact, latest = Traffic(_WORM_MINUTES), Exact(), Latest()
    path = config.path.with_name("traffic.jsonl")
    screen.say(_WORM.format(traffic.infected))
    screen.wait(f"Reading the file. {_COMPILING}")
    with path.open("wb") as file:
        history = traffic.minutes(HISTORY_MINUTES)
        for changes in chain(history, traffic.minutes(_WORM_MINUTES, has_worm=True)):
            file.writelines(message + b"\n" for message in changes.messages())
            exact.add(changes)
    stop = Event()
    try:
        service.run_on_files(config, dict.fromkeys(config.streams, path), stop, [latest])
    finally:
        stop.set()
    _compare(screen, "End of the file", exact, latest)


def _seconds(total: int) -> Iterator[int]:
    """0, and then each second as it comes. A slow machine skips some, but no part of the story."""
    yield (second := 0)
    began, stride = time.monotonic(), min(max(1, total // 10), 4)
    while second < total:
        time.sleep(max(0, began + second + 1 - time.monotonic()))
        second = min(max(second + 1, int(time.monotonic() - began)), second + stride, total)
        yield second


def _compare(screen: Screen, title: str, exact: Exact, estimates: Mapping[str, Estimate]) -> None:
    items = (estimates["busiest"]["result"] or {}).get("items") or [{"key": "no pair"}]
    pairs = (items[0]["key"], exact.busiest_pair())
    screen.compare(title, exact.updates, exact.compare(estimates), pairs)
