"""What the soak leaves out: exactly-once delivery, TOAST, decimals, and one partition."""

import pytest

from benchmarks.debezium_rig import workload
from benchmarks.debezium_rig.connect import RECOMMENDED, Connect, ExactlyOnceConnect
from benchmarks.debezium_rig.events import Events
from benchmarks.debezium_rig.fits import DIGITS, both_fits, sketch_config


def assert_equal(postgres, table, estimate):
    truth, fit = both_fits(postgres, table, estimate)
    assert truth.digits_shared_with(fit) >= DIGITS, (truth, fit)
    assert (estimate["warnings"], estimate["rejected"]) == ([], 0)


def test_exactly_once_delivery_still_repeats_a_broken_snapshot(broker, job, postgres, enter):
    workload.create_table(postgres, "homes", "FULL")
    workload.fill_table(postgres, "homes", 400)
    settings = RECOMMENDED | workload.pausing_snapshot("homes", 400)
    connect = enter(ExactlyOnceConnect(broker, postgres, ["homes"], settings))
    events = enter(Events(broker, postgres, connect))
    with workload.snapshot_paused(postgres):
        connect.start()
        connect.register()
        events.until(lambda: events.snapshots("homes"), "the first snapshot")
        connect.kill()
    postgres.run("DELETE FROM homes WHERE id % 3 = 1")
    connect.start()
    connect.until_streaming()
    workload.Workload(postgres).write(["homes"], 5)
    events.catch_up()
    assert len(events.snapshots("homes")) == 2

    topic = connect.topics["homes"]
    job.configure(
        sketch_config("latest", topic, latest=True) + sketch_config("fixed", topic, latest=False)
    )
    estimates = job.run_to_end()
    assert_equal(postgres, "homes", estimates.last("latest"))
    assert "snapshot" in " ".join(estimates.last("fixed")["warnings"])


BY_NOTE = """
[streams.notes]
topic = "{topic}"
cdc = "debezium"
latest = "id"
key = "note"
value = "x"

[sketches.notes]
plugin = "sparse_recovery"
input = "notes"
k = 5
"""


def test_what_postgresql_leaves_out_of_events(broker, job, postgres, enter):
    tables = {"toasted": "DEFAULT", "padded": "DEFAULT", "whole": "FULL"}
    for table, identity in tables.items():
        workload.create_table(postgres, table, identity)
        workload.fill_table(postgres, table, 200)
    postgres.run("""
        ALTER TABLE padded ALTER x SET NOT NULL, ALTER y SET NOT NULL,
            ALTER x SET DEFAULT 0, ALTER y SET DEFAULT 0;
        ALTER TABLE whole ALTER y TYPE numeric(12, 2);
        UPDATE toasted SET note = repeat(chr(97 + id::int % 3), 2500);
    """)
    connect = enter(Connect(broker, postgres, tables, partitions=1))
    events = enter(Events(broker, postgres, connect))
    connect.start()
    connect.until_streaming()
    postgres.run("""
        UPDATE toasted SET x = x + 1000 WHERE id % 2 = 0;
        DELETE FROM toasted WHERE id % 5 = 0;
        DELETE FROM padded WHERE id % 2 = 0;
        TRUNCATE whole;
    """)
    workload.fill_table(postgres, "whole", 30)
    postgres.run("""
        INSERT INTO whole VALUES (1000, NULL, NULL), (1001, 0, 0), (1002, 5, NULL);
        UPDATE whole SET x = 3, y = 500 WHERE id = 1000;
        DELETE FROM whole WHERE id = 1001;
    """)
    events.catch_up()

    topics = connect.topics
    job.configure(
        BY_NOTE.format(topic=topics["toasted"])
        + sketch_config("padded_latest", topics["padded"], latest=True)
        + sketch_config("padded_fixed", topics["padded"], latest=False)
        + sketch_config("whole_fixed", topics["whole"], latest=False)
    )
    estimates = job.run_to_end()
    sums = postgres.rows("SELECT note, sum(x) FROM toasted WHERE id > 0 GROUP BY note")
    found = {item["key"]: item["value"] for item in estimates.last("notes")["result"]["items"]}
    assert found == pytest.approx({row["note"]: row["sum"] for row in sums}, rel=1e-9)
    assert_equal(postgres, "padded", estimates.last("padded_latest"))
    assert "REPLICA IDENTITY" in " ".join(estimates.last("padded_fixed")["warnings"])
    assert_equal(postgres, "whole", estimates.last("whole_fixed"))
