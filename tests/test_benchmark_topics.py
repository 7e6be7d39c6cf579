"""`make bench` holds every reader against a pool's updates, so those must match its messages."""

import numpy as np
import pytest

from benchmarks.throughput import report
from benchmarks.throughput.readers import SEEDS, Osnap, check
from benchmarks.throughput.topics import COMPARED, TOPICS, sample

COUNT = 500


@pytest.mark.parametrize("label", COMPARED)
def test_the_check_accepts_the_decoded_messages_and_misses_no_lost_update(label):
    decoder, messages = sample(label, COUNT)
    batch = decoder.decode(messages).batch

    def check_updates(batch):
        sketch = Osnap(*SEEDS)
        sketch.add(batch.rows.ids, batch.cols.ids, batch.values)
        check("reader", TOPICS[label], [COUNT], {"core": sketch.core})

    check_updates(batch)
    with pytest.raises(SystemExit, match="wrong core"):
        check_updates(batch[np.delete(np.arange(len(batch)), np.abs(batch.values).argmin())])


@pytest.mark.parametrize(
    ("flink", "streams", "span", "ending"),
    [
        (2, 1, 1, "3.00 | 3–3 | 3: met |"),
        (1, 4, 1, "1.50 | 1.5–1.5 | 3: missed |"),
        (2, 1, 0.1, "3: too short to tell |"),
    ],
)
def test_a_goal_is_held_against_the_faster_peer(capsys, flink, streams, span, ending):
    rates = [
        ("sketchd", "sketchd", 6),
        ("flink", "peer", flink),
        ("kafka-streams", "peer", streams),
    ]
    common = {"topic": "flows-avro", "bytes": 110, "cpu_ns": 1, "start": 1, "span": span}
    report.print_tables(
        [
            {**common, "reader": reader, "role": role, "rate": 1e6 * rate}
            for reader, role, rate in [*rates, ("limit", "limit", 20)]
        ]
    )
    assert capsys.readouterr().out.splitlines()[2].endswith(ending)
