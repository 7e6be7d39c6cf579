from types import SimpleNamespace

import pytest

from sketchd.decode.times import plausibility
from sketchd.event_time import clock
from sketchd.run.tasks import trigger
from tests.event_time.in_memory import NOW, Harness


@pytest.fixture
def harness(tmp_path, monkeypatch):
    """Makes a `Harness`, whose wall clock is then the engine's."""
    made = []

    def seconds():
        return (made[-1].wall if made else NOW) / 1000

    for module in (clock, plausibility, trigger):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=seconds, monotonic=seconds))

    def make(*arguments, kind=Harness, **options):
        made.clear()
        made.append(kind(tmp_path, *arguments, **options))
        return made[-1]

    return make
