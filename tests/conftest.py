import pytest
from threadpoolctl import threadpool_limits

from benchmarks.datasets import MissingDataError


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
