import pytest

from sketchd.errors import Stopped
from sketchd.output.estimate import publish_all
from sketchd.run.lease import GuardedSink


class OneByOne(list):
    publish = list.append


class InBatches(list):
    publish_all = list.append


def allowing(count):
    checks = iter(range(count))

    def guard():
        if next(checks, None) is None:
            raise Stopped

    return guard


def test_a_backlog_stays_one_batch():
    publish_all(GuardedSink(sink := InBatches(), allowing(1)), [1, 2, 3])
    assert sink == [[1, 2, 3]]


@pytest.mark.parametrize(("sink", "checks"), [(OneByOne(), 2), (InBatches(), 0)])
def test_nothing_goes_out_once_the_check_fails(sink, checks):
    with pytest.raises(Stopped):
        publish_all(GuardedSink(sink, allowing(checks)), [1, 2, 3])
    assert sink == [1, 2][:checks]
