from functools import partial

import pytest

from sketchd.api.registry import installed
from tests.baselines.scored import Scored, Scoring
from tests.event_time.conftest import harness  # noqa: F401


@pytest.fixture(autouse=True)
def scored_plugin(monkeypatch):
    monkeypatch.setitem(installed().plugins, "scored", {Scored.method: Scored})


@pytest.fixture
def scoring(harness):  # noqa: F811
    return partial(harness, kind=Scoring)
