"""Compiles and runs the benchmarks' Java programs."""

import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from sketchd.broker import KAFKA_VERSION, find_java, kafka_jars

_ARTIFACTS = (f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}", "org.msgpack:msgpack-core:0.9.12")
_OPTIONS = (
    "-XX:+UseParallelGC",
    "-Xms1g",
    "-Xmx1g",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
    # Without these, msgpack-core falls back to slower buffers.
    "--add-opens=java.base/java.nio=ALL-UNNAMED",
    "--add-opens=java.base/sun.nio.ch=ALL-UNNAMED",
)


def cache_folder():
    return kafka_jars().parent


@cache
def java(folder, main, *artifacts):
    """The command that runs a class from this folder of sources, with more jars from Maven."""
    launcher, jars = find_java(), kafka_jars(*_ARTIFACTS, *artifacts) / "*"
    sources = sorted(folder.glob("*.java"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]
    classes = cache_folder() / f"classes-{KAFKA_VERSION}-{digest}"
    if not classes.exists():
        with tempfile.TemporaryDirectory(dir=cache_folder()) as work:
            built = Path(work, "classes")
            compiler = [launcher.with_name("javac"), "-proc:none", "-cp", jars, "-d", built]
            subprocess.run([*compiler, *sources], check=True)
            built.rename(classes)
    return (launcher, *_OPTIONS, "-cp", f"{classes}{os.pathsep}{jars}", main)
