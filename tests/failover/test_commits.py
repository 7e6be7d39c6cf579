"""Two engines' stores on one bucket, taken through each race a step at a time."""

import threading

import numpy as np
import pytest

from benchmarks.s3 import KEY_ID, SECRET
from sketchd.checkpoint import object_storage
from sketchd.checkpoint.locations import read_location
from sketchd.checkpoint.object_storage import ObjectStorage
from sketchd.checkpoint.side_files import SideFiles
from sketchd.checkpoint.snapshot import Snapshot
from sketchd.checkpoint.snapshot_files import read
from sketchd.checkpoint.store import SnapshotStore, SupersededError, numbered
from sketchd.errors import ConfigError, StateError

ALERTS = "kafka-alerts.json"


@pytest.fixture(params=["whole", "linked"])
def storage(request, bucket):
    if request.param == "linked":
        bucket.create_limit = 0
    return bucket


def take_over(storage, **options):
    store = SnapshotStore(storage, "kafka", 2, **options)
    store.claim()
    return store


def save(store, *labels):
    for label in labels:
        store.save(Snapshot(label, sketches={"s": {}}))
        store.prune()


def history(storage):
    return {n: read(storage, name).snapshot.time for n, name in numbered(storage.names(), "kafka")}


def on_commit(fault):
    return lambda method, name: fault if method == "PUT" and name.endswith(".snapshot") else None


def test_taking_over_fences_the_engine_before(storage):
    old = take_over(storage)
    save(old, "a")
    new = take_over(storage)
    assert new.load().time == "a"
    for attempt in (old.confirm, old.last_saved, lambda: save(old, "fork")):
        with pytest.raises(SupersededError, match="another sketchd has taken over"):
            attempt()
    save(new, "b")
    assert history(storage) == {3: "a", 4: "b"}


@pytest.mark.parametrize("meanwhile", ["", "bcd"])
def test_an_engine_frozen_just_before_its_put_commits_nothing(storage, meanwhile):
    """After three more snapshots its number has been pruned, so the put itself succeeds."""
    during_freeze, expected = [], {}
    old = take_over(storage, guard=lambda: during_freeze and during_freeze.pop()())
    save(old, "a")

    def successor():
        save(take_over(storage), *meanwhile)
        expected.update(history(storage))

    during_freeze.append(successor)
    with pytest.raises(SupersededError):
        save(old, "fork")
    assert history(storage) == expected
    assert (3 in expected) == (not meanwhile)


def test_a_put_whose_answer_was_lost_is_known_for_its_own(s3, storage, monkeypatch):
    store = take_over(storage)
    s3.fault = on_commit("lost")
    with pytest.raises(StateError, match=r"cannot write a snapshot .* answered 500"):
        save(store, "a")
    s3.fault = on_commit(None)
    save(store, "b")
    assert history(storage) == {2: "a", 3: "b"}

    # The client's own retry is refused, because the first attempt went through.
    monkeypatch.setitem(object_storage._RETRIES, "max_retries", 1)
    store, faults = take_over(ObjectStorage(s3.url(), s3.options)), ["lost"]
    s3.fault = lambda method, name: faults.pop() if faults and method == "PUT" else None
    save(store, "c")
    assert history(storage) == {4: "b", 5: "c"}


def test_a_put_that_comes_through_late_does_not_stand_for_the_next(s3, storage, monkeypatch):
    late, arriving, create = [], [], storage.create
    store = take_over(storage, guard=lambda: arriving and create(*arriving.pop()))

    def time_out(*arguments):
        late.append(arguments)
        raise TimeoutError(0, "no answer")

    with monkeypatch.context() as patch, pytest.raises(StateError):
        patch.setattr(storage, "create", time_out)
        save(store, "a")
    arriving += late
    save(store, "b")
    assert history(storage) == {2: "a", 3: "b"}


def test_nothing_piles_up(s3, storage):
    store = take_over(storage)
    s3.fault = on_commit("down")
    with pytest.raises(StateError):
        save(store, "never committed")
    s3.fault = on_commit(None)
    save(store, "a", "b", "c")
    before = len(storage.names())
    assert before == (2 if storage.create_limit else 4)
    for _ in range(3):  # As when every start fails after it has taken over.
        take_over(storage)
    assert len(storage.names()) == before + (1 if storage.create_limit else 3)


def test_damage_falls_back_and_its_number_is_not_used_again(storage):
    old = take_over(storage)
    save(old, "a", "b")
    for name in storage.names():
        if name.startswith("kafka-000003") and (storage.create_limit or name.endswith("data")):
            storage.replace(name, [storage.read(name)[:-9]])
    new = take_over(storage)
    assert history(storage) == {2: "a", 4: "a"}
    assert "kafka-000003.damaged" in storage.names()
    with pytest.raises(SupersededError):
        save(old, "fork")
    assert new.load().time == "a"


def test_a_large_snapshot_goes_up_in_parts_and_is_kept_whole(s3, bucket):
    table = np.arange(2**21 + 5.0)
    take_over(bucket).save(Snapshot("a", sketches={"s": {"table": table}}))
    assert len(bucket.read("kafka-000002.snapshot")) < 200
    store = take_over(bucket)
    kept = store.set_aside()
    save(store, "b", "c")
    assert sorted(bucket.names()) == [
        "kafka-000003.kept",
        "kafka-000004.snapshot",
        "kafka-000005.snapshot",
    ]
    assert np.array_equal(read_location(kept, s3.options).snapshot.sketches["s"]["table"], table)


def test_a_superseded_engine_cannot_overwrite_side_files(bucket):
    old = SideFiles(bucket, "kafka", 1, lambda: None)
    old.replace(ALERTS, [b"firing"])
    old.replace("kafka-gone", [b"x"])
    old.delete("kafka-gone")
    old.flush()
    new = SideFiles(bucket, "kafka", 7, lambda: None)
    assert {name: new.read(name) for name in new.names()} == {ALERTS: b"firing"}
    new.close()
    old.replace(ALERTS, [b"stale"])
    old.close()
    third = SideFiles(bucket, "kafka", 9, lambda: None)
    third.close()
    assert third.read(ALERTS) == b"firing"
    assert bucket.names() == [f"{ALERTS}.9.0"]


def test_side_files_that_outlive_their_snapshots_do_not_outrank_new_ones(bucket):
    bucket.replace(f"{ALERTS}.900.0", [b"old"])
    for expected in (b"old", b"new"):
        files = SideFiles(bucket, "kafka", take_over(bucket).number, lambda: None)
        assert files.read(ALERTS) == expected
        files.replace(ALERTS, [b"new"])
        files.close()


def test_a_hung_store_holds_up_no_alert_and_no_snapshot_passes_one(s3, bucket):
    store, is_back = take_over(bucket), threading.Event()
    files = SideFiles(bucket, "kafka", store.number, lambda: None)
    store.flush = files.flush
    s3.fault = lambda method, name: is_back.wait() and ALERTS in name and "down"
    for count in range(1000):
        files.replace(ALERTS, [b"%d" % count])
    is_back.set()
    with pytest.raises(StateError, match="503 SlowDown"):
        save(store, "a")
    s3.fault = on_commit(None)
    save(store, "a")
    [key] = [name for name in bucket.names() if ALERTS in name]
    assert bucket.read(key) == b"999"
    files.close()


def test_a_stop_gives_up_on_a_hung_store(s3, monkeypatch):
    stop, is_back = threading.Event(), threading.Event()
    monkeypatch.setattr(object_storage, "_LAST_WAIT", 0)
    s3.fault = lambda method, name: stop.set() or is_back.wait()
    with pytest.raises(TimeoutError):
        ObjectStorage(s3.url(), s3.options, stop).names()
    is_back.set()


def test_a_store_that_ignores_the_condition_is_refused(s3, bucket):
    bucket.require_create_only()
    s3.fault = lambda method, name: "unconditional"
    with pytest.raises(StateError, match="let a create-only put overwrite"):
        bucket.require_create_only()


def test_errors_name_the_cause_and_no_key(s3):
    def failure(url=None, **options):
        with pytest.raises((PermissionError, ConfigError)) as raised:
            ObjectStorage(url or s3.url(), s3.options | options).names()
        assert SECRET not in repr(raised.value) and KEY_ID not in repr(raised.value)
        return str(raised.value)

    assert "the bucket does not exist" in failure("s3://absent/job")
    assert "set allow_http = true" in failure(allow_http="false")
    assert "no option 'regoin'" in failure(regoin="x")
    assert "'timeout' has a value" in failure(timeout=SECRET + "!")
    s3.fault = lambda method, name: "denied"
    assert "403 SignatureDoesNotMatch" in failure()
