from sketchd.log import Partition, TopicInfo
from sketchd.run import status as status_module
from sketchd.run.status import STALL, SketchStatus, Status

PARTITION = Partition("a", 0)


def test_a_sketch_that_leaves_its_input_unread_is_a_problem(monkeypatch):
    status = Status({"s": SketchStatus({PARTITION: 5})})

    def problems_at(time, end):
        monkeypatch.setattr(status_module.time, "time", lambda: time)
        status.note_ends([TopicInfo("id", {}, {PARTITION: end})])
        return status.problems()

    assert problems_at(0, 5) == problems_at(10 * STALL, 5) == problems_at(10.5 * STALL, 9) == []
    assert "none has been read" in problems_at(11.5 * STALL, 9)[0]
    status.sketches["s"].offsets = {PARTITION: 6}
    assert problems_at(12 * STALL, 9) == []
