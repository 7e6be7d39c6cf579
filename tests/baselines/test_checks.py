"""`check_plugin` finds each way in which a baseline can break its contract."""

import numpy as np
import pytest

from sketchd import Answer
from sketchd.testing import check_plugin
from tests.baselines.scored import Scored, Trailing


class LearnsByComparing(Trailing):
    def compare(self, window, span):
        self.learned += not span.final
        return super().compare(window, span)


class ChangesTheWindow(Trailing):
    def learn(self, window, span):
        super().learn(window, span)
        window.sums[:] = 0


class ObservesOtherwise(Trailing):
    def observe(self, window, span, *, learn):
        self.learn(window, span)
        return self.compare(window, span)


class Forgets(Trailing):
    def restore(self, state):
        self.expected = state["expected"]


class SharesItsCopy(Trailing):
    def copy(self):
        return self


class KeepsTheWindow(Trailing):
    last = np.zeros(1)

    def learn(self, window, span):
        self.last = window.total

    def serialize(self):
        return {"last": self.last}

    def restore(self, state):
        self.last = state["last"]


class DividesByNothing(Trailing):
    def compare(self, window, span):
        return Answer({"score": 1.0 if window.total[0] else np.nan})


def test_a_sound_one_passes():
    check_plugin(Scored)


@pytest.mark.parametrize(
    ("broken", "said"),
    [
        (LearnsByComparing, "`compare` changed the baseline"),
        (ChangesTheWindow, "the window was changed"),
        (ObservesOtherwise, "its baseline keeps the contract"),
        (Forgets, "a restored one answers otherwise"),
        (SharesItsCopy, "learning changed the original"),
        (KeepsTheWindow, "shares an array with the window"),
        (DividesByNothing, "score is not finite"),
    ],
)
def test_a_broken_one_fails(monkeypatch, broken, said):
    monkeypatch.setattr(Scored, "baseline", lambda _: broken())
    with pytest.raises(AssertionError, match=said):
        check_plugin(Scored)
