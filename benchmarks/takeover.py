"""Seconds from the active engine's end to the standby's first estimate, at default settings."""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
from kafka import KafkaConsumer

import sketchd
from benchmarks.s3 import S3Server
from sketchd.broker import real_kafka
from sketchd.checkpoint.locations import read_location
from sketchd.config import load_config

CONFIG = """
kafka.bootstrap_servers = "{address}"
streams.a = {{ format = "msgpack" }}
sketches.norm = {{ plugin = "norm", size = {size} }}
sketches.residual = {{ plugin = "residual", k = 5, size = 100 }}
scale_out.session_timeout = {timeout}
[state]
standby = true
{table}
"""
SIGNALS = [signal.SIGTERM, signal.SIGKILL, signal.SIGSTOP]


def start(path, number):
    log_path = path.with_name(f"{number}.log")
    with log_path.open("w") as log:
        command = [sys.executable, "-m", "sketchd", "run", path]
        return subprocess.Popen(command, stdout=log, stderr=log), log_path


def await_estimate(consumer, made_after):
    for record in consumer:
        estimate = json.loads(record.value)
        if datetime.fromisoformat(estimate["time"]).timestamp() > made_after and estimate["result"]:
            return time.time()
    sys.exit("no estimate came")


def measure(path, address):
    with sketchd.Producer(load_config(path), partitions=4) as producer:
        for block in np.random.default_rng(0).integers(1, 10**6, (1000, 3, 1000)):
            producer.send(*block)
    engines = [start(path, 0)]
    options = {"bootstrap_servers": address, "consumer_timeout_ms": 180_000}
    try:
        with closing(KafkaConsumer("estimates", **options, metadata_max_age_ms=1000)) as consumer:
            for number in SIGNALS:
                active = engines[-1][0]
                await_estimate(consumer, time.time())
                engines.append(start(path, len(engines)))
                while "standing by" not in engines[-1][1].read_text():
                    time.sleep(0.1)
                time.sleep(5)  # To warm up.
                struck = time.time()
                active.send_signal(number)
                if number == signal.SIGTERM and active.wait():
                    sys.exit(engines[-2][1].read_text())
                ended = time.time()
                took = await_estimate(consumer, ended + 0.1) - struck
                print(f"{number.name}: {took:.1f} s, of which {ended - struck:.1f} s to exit")
    finally:
        for process, _ in engines:
            process.kill()
            process.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--session-timeout", type=float, default=6)
    parser.add_argument("--megabytes", type=float, default=1, help="of the larger sketch")
    arguments = parser.parse_args()
    with (
        closing(S3Server()) as s3,
        real_kafka() as address,
        tempfile.TemporaryDirectory() as folder,
    ):
        threading.Thread(target=s3.serve, daemon=True).start()
        path, size = Path(folder, "job.toml"), int(arguments.megabytes * 10**6 / 8)
        timeout = arguments.session_timeout
        path.write_text(
            CONFIG.format(address=address, size=size, timeout=timeout, table=s3.table())
        )
        measure(path, address)
        print(f"the snapshot has {read_location(s3.url(), s3.options).size / 10**6:.1f} MB")


if __name__ == "__main__":
    main()
