import pytest

from benchmarks.debezium_soak import FEWEST_KILLS, Soak


@pytest.mark.timeout(900)  # Six starts of Kafka Connect, perhaps on a busy machine.
def test_regressions_equal_the_tables_through_kills_snapshots_and_truncate(broker, enter):
    soak = enter(Soak(broker, rows=400, transactions=6))
    checks = soak.run(FEWEST_KILLS)
    assert [check.claim for check in checks if not check.holds] == []
    assert soak.kills == {"Connect": 4, "engine": 1, "worker": 1, "reducer": 1}
