"""The `sketchd` command, with its progress printed as JSON lines. Run this file as a script.

Each line is [time, CPU time, sketch, event, value]. Events are noted as they happen and printed
in bulk, so no polling thread competes with the engine for the GIL.
"""

import faulthandler
import json
import os
import signal
import time
from queue import SimpleQueue
from threading import Thread

from sketchd import cli, service
from sketchd.kafka.sink import KafkaSink
from sketchd.run.status import SketchStatus, Status

WATCHED = {"updates", "memory_bytes", "replay_progress", "snapshot_time", "failure"}
events, names = SimpleQueue(), {}
new_status, publish_all = service.new_status, KafkaSink.publish_all


def note(sketch, event, value):
    events.put((time.time(), time.process_time(), sketch, event, value))


def named_status(config):
    # A thread that ran before `tune_process` would get a heap of its own, and undo its settings.
    if not names:
        Thread(target=print_events, daemon=True).start()
        Thread(target=end_with_the_benchmark, daemon=True).start()
    status = new_status(config)
    names.update({id(sketch): name for name, sketch in status.sketches.items()})
    return status


def set_and_note(status, field, value):
    if field in WATCHED and getattr(status, field) != value:
        note(names.get(id(status)), field, value)
    object.__setattr__(status, field, value)


def publish_and_note(sink, estimates):
    publish_all(sink, estimates)
    for estimate in estimates:
        if estimate["result"] is not None:
            note(estimate["sketch"], "published", estimate["memory_bytes"])
            note(estimate["sketch"], "estimated", estimate["updates"])


def print_events():
    while True:
        waiting = [events.get()]
        time.sleep(0.1)
        waiting += [events.get() for _ in range(events.qsize())]
        print("\n".join(map(json.dumps, waiting)), flush=True)


def end_with_the_benchmark():
    os.read(0, 1)  # The pipe closes even if the benchmark is killed.
    os._exit(1)


if __name__ == "__main__":
    service.new_status, KafkaSink.publish_all = named_status, publish_and_note
    SketchStatus.__setattr__ = Status.__setattr__ = set_and_note
    faulthandler.register(signal.SIGUSR1)
    cli.main()
