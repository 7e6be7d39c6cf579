import os
import shutil
import subprocess
import threading
from contextlib import ExitStack, closing

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.datasets import MissingDataError
from sketchd.broker import NoBrokerError, real_kafka
from sketchd.kafka.reader import Reader
from tests.jobs import PASSWORD, Job, unavailable

# Tests have small inputs, which would otherwise never reach the compiled code.
os.environ.setdefault("SKETCHD_COMPILE", "eager")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test workers already fill the cores."""
    import scipy.linalg  # noqa: F401  SciPy's BLAS must be loaded to be limited.

    with threadpool_limits(1):
        yield


def skip_without_data():
    try:
        return (yield)
    except MissingDataError as missing:
        pytest.skip(str(missing))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from skip_without_data())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from skip_without_data())


@pytest.fixture(scope="session")
def broker():
    """The address of a real Apache Kafka. SKETCHD_KAFKA names one that is already running."""
    with ExitStack() as stack:
        try:
            address = stack.enter_context(real_kafka(os.environ.get("SKETCHD_KAFKA")))
        except NoBrokerError as error:
            unavailable(str(error))
        yield address


@pytest.fixture
def job(broker, tmp_path):
    with closing(Job(broker, tmp_path)) as job:
        yield job


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """A folder with two authorities. `ca` signed the broker and the client; `other`, a stranger."""
    if not shutil.which("openssl"):
        unavailable("openssl is not installed")
    folder = tmp_path_factory.mktemp("certificates")

    def issue(name, options="-nodes"):
        request = "openssl req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        files = f"-subj /CN={name} -keyout {name}.key -out {name}.crt"
        command = f"{request} {files} {options}".split()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    issue("ca")
    issue("other")
    issue("broker", "-nodes -CA ca.crt -CAkey ca.key -addext subjectAltName=IP:127.0.0.1")
    issue("client", f"-passout pass:{PASSWORD} -CA ca.crt -CAkey ca.key")
    issue("stranger", "-nodes -CA other.crt -CAkey other.key")
    pair = [(folder / name).read_text() for name in ("broker.key", "broker.crt")]
    (folder / "broker.pem").write_text("".join(pair))
    return folder


@pytest.fixture
def fetching(monkeypatch):
    """Clear it to hold the engine between two fetches. Waiting on `.is_held` makes sure."""
    gate, poll = threading.Event(), Reader.poll
    gate.is_held = threading.Event()

    def held_poll(*arguments):
        if not gate.is_set():
            gate.is_held.set()
            gate.wait()
        return poll(*arguments)

    monkeypatch.setattr(Reader, "poll", held_poll)
    gate.set()
    yield gate
    gate.set()
