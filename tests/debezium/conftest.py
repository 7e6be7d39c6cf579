from contextlib import ExitStack

import pytest

from benchmarks.debezium_rig.postgres import Postgres
from benchmarks.debezium_rig.sandbox import MissingToolError
from sketchd.broker import NoBrokerError
from tests.jobs import unavailable


@pytest.fixture
def enter():
    """Enters a context manager until the test ends, and skips if it lacks a tool."""
    with ExitStack() as stack:

        def enter_or_skip(manager):
            try:
                return stack.enter_context(manager)
            except (MissingToolError, NoBrokerError) as error:
                unavailable(str(error))

        yield enter_or_skip


@pytest.fixture
def postgres(enter):
    return enter(Postgres())
