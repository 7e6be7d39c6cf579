"""Java, and Kafka's jars, which Maven resolves once into the user's cache."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sketchd.errors import SketchdError

log = logging.getLogger(__name__)

KAFKA_VERSION = "4.3.2"
_OLDEST_JAVA = 17
# Kafka brings slf4j-api 1.7, which a 2.x binding does not serve.
_BROKER = (f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}", "org.slf4j:slf4j-simple:1.7.36")
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


class NoBrokerError(SketchdError):
    """This machine lacks what it takes to run Kafka."""


def find_java() -> Path:
    """The `java` of JAVA_HOME, or else of PATH, that is new enough for Kafka."""
    home = os.environ.get("JAVA_HOME")
    found = "none was found"
    for java in (home and shutil.which("java", path=Path(home, "bin")), shutil.which("java")):
        if java:
            banner = subprocess.run([java, "-version"], capture_output=True, errors="replace")
            if version := re.search(r'version "(?:1\.)?(\d+)', banner.stderr):
                if int(version[1]) >= _OLDEST_JAVA:
                    return Path(java)
                found = f"{java} is Java {version[1]}"
    raise NoBrokerError(
        f"Java {_OLDEST_JAVA} or newer is needed but {found}; install it or set JAVA_HOME"
    )


def kafka_jars(*extra: str) -> Path:
    """A folder with the broker's jars, and those of `extra` "group:artifact:version" names.

    The class path is `kafka_jars() / "*"`.
    """
    artifacts = [*_BROKER, *sorted(set(extra))]
    digest = hashlib.sha256(" ".join(artifacts).encode()).hexdigest()[:8]
    jars = _cache() / f"kafka-{KAFKA_VERSION}-{digest}"
    if not jars.is_dir():
        try:
            with _locked(jars.parent):
                if not jars.is_dir():
                    _download(artifacts, jars)
        except OSError as error:
            raise NoBrokerError(
                f"Kafka's jars cannot be kept in {jars.parent} ({error.strerror}); "
                "set XDG_CACHE_HOME to a folder that can be written"
            ) from None
    return jars


def _cache() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).absolute() / "sketchd"


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "download.lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _download(artifacts: list[str], jars: Path) -> None:
    """`jars` appears by a rename, so it is whole or absent whenever this is interrupted."""
    maven = shutil.which("mvn")
    if maven is None:
        raise NoBrokerError("Maven is needed to fetch Kafka's jars; install it, so that `mvn` runs")
    for abandoned in jars.parent.glob("partial-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    log.info("fetching Kafka %s with Maven, once, into %s", KAFKA_VERSION, jars)
    with tempfile.TemporaryDirectory(prefix="partial-", dir=jars.parent) as folder:
        Path(folder, "pom.xml").write_text(_pom(artifacts))
        command = [maven, "-B", "-q", _COPY, "-DincludeScope=runtime", "-DoutputDirectory=lib"]
        run = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
        if run.returncode:
            cause = re.search(r"\[ERROR\] (.+)", run.stdout) or re.search("(.+)", run.stderr)
            raise NoBrokerError(
                f"Maven could not fetch Kafka's jars ({cause[1][:300] if cause else 'no output'}); "
                "check the network and ~/.m2/settings.xml"
            )
        Path(folder, "lib").rename(jars)


def _pom(artifacts: list[str]) -> str:
    name = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
    needs = "".join(f"<dependency>{name.format(*a.split(':'))}</dependency>" for a in artifacts)
    return (
        f"<project><modelVersion>4.0.0</modelVersion>{name.format('sketchd', 'jars', 1)}"
        f"<dependencies>{needs}</dependencies></project>"
    )
