import os
from contextlib import ExitStack, closing

import pytest
from threadpoolctl import threadpool_limits

from benchmarks.datasets import MissingDataError
from sketchd.broker import NoBrokerError, real_kafka
from tests.jobs import Job, unavailable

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
