"""Whole jobs with `sql`, on files and on Kafka, judged against NumPy."""

import json

import numpy as np
import pytest

from tests.jobs import eventually, run_files

BASKETS = """
[streams.a]
topic = "$topic"
fields = { cart = "INTEGER", items = "STRUCT(sku VARCHAR, qty DOUBLE)[]", undo = "BOOLEAN" }
sql = "SELECT cart, i.sku, i.qty, undo FROM messages, UNNEST(items) AS t(i)"
value = "qty"
"""
FEATURES = """
[streams.a]
topic = "$topic"
fields = { page = "BIGINT", terms = "MAP(VARCHAR, DOUBLE)" }
sql = "SELECT page, e.key AS term, e.value AS n FROM messages, UNNEST(map_entries(terms)) AS t(e)"
row = "page"
col = "term"
value = "n"
[sketches.s]
plugin = "norm"
size = 30000
"""
FLOWS = """
[streams.a]
topic = "$topic"
fields = { source = "VARCHAR", octets = "BIGINT", one_in = "INTEGER" }
sql = "SELECT source, octets * one_in AS total FROM messages"
key = "source"
value = "total"
"""
HEAVIEST = '[sketches.s]\nplugin = "sparse_recovery"\nk = 4\n'
BY_SKU = f'{BASKETS}key = "sku"\n'


def basket(cart, undo=False, **items):
    return {"cart": cart, "undo": undo, "items": [{"sku": s, "qty": q} for s, q in items.items()]}


def totals(estimates):
    return {item["key"]: item["value"] for item in estimates.last("s")["result"]["items"]}


@pytest.fixture(params=["file", "kafka"])
def run(request, tmp_path):
    def on_file(body, messages):
        (config := tmp_path / "job.toml").write_text(body.replace("$topic", "a"))
        (data := tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, messages)))
        return run_files(config, a=data)

    def on_kafka(body, messages):
        job = request.getfixturevalue("job")
        job.configure(body).create_topic(2)
        job.send(messages)
        return job.run_to_end()

    return on_file if request.param == "file" else on_kafka


def test_a_list_of_items_with_a_retraction_and_a_bad_message(run):
    messages = [basket(1, rye=4, oat=1), basket(2, rye=9), basket(3, rye=1, oat="x"), basket(4)]
    messages += [basket(5, oat=2, fig=6), basket(2, undo=True, rye=9)]
    estimates = run(f'{BY_SKU}retract = "undo"\n{HEAVIEST}', messages)
    assert totals(estimates) == pytest.approx({"fig": 6, "rye": 4, "oat": 3})
    assert estimates.last("s")["rejected"] == 1


def test_each_entry_of_a_map_is_a_column(run):
    messages = [{"page": 1, "terms": {"rye": 2, "oat": 12}}, {"page": 1, "terms": {"rye": 3}}]
    assert run(FEATURES, messages).last("s")["result"]["value"] == pytest.approx(13)


def test_sampled_flows_are_scaled_up(run):
    flows = [("10.1.0.1", 900, 1), ("10.1.0.2", 64, 4096), ("10.1.0.1", 600, 2)]
    messages = [dict(zip(("source", "octets", "one_in"), flow, strict=True)) for flow in flows]
    expected = {"10.1.0.2": 262_144, "10.1.0.1": 2100}
    assert totals(run(FLOWS + HEAVIEST, messages)) == pytest.approx(expected)


def test_change_events_subtract_the_rows_of_the_old_image(run):
    first, second, other = basket(1, rye=4, oat=1), basket(1, rye=7), basket(2, fig=2, oat=5)
    first["undo"] = None  # A NULL in a declared field does not hide the old image.
    events = [("c", None, first), ("c", None, other), ("u", first, second), ("d", other, None)]
    messages = [{"op": op, "before": before, "after": after} for op, before, after in events]
    assert totals(run(f'{BY_SKU}cdc = "debezium"\n{HEAVIEST}', messages)) == pytest.approx(
        {"rye": 7}
    )


def test_a_second_pass_replays_the_same_rows(run):
    rng = np.random.default_rng(0)
    matrix = rng.integers(1, 9, (40, 2)) @ rng.integers(1, 9, (2, 12))
    messages = [
        basket(i, **{f"s{j}": q for j, q in enumerate(r)}) for i, r in enumerate(matrix.tolist())
    ]
    sketch = '[sketches.s]\nplugin = "low_rank"\nmethod = "two_pass"\nk = 2\n'
    estimates = run(f'{BASKETS}row = "cart"\ncol = "sku"\n{sketch}', [*messages, basket(0.5, s0=9)])
    found = estimates.last("s")["result"]["singular_values"]
    assert found == pytest.approx(np.linalg.svd(matrix, compute_uv=False)[:2], rel=1e-5)


def test_a_worker_runs_the_query_for_the_reducer(job):
    job.configure(f'{BY_SKU}{HEAVIEST}[scale_out]\nevery = "100ms"\n').create_topic(2)
    job.send([basket(i, rye=i, oat=1) for i in range(20)] + [basket(0, rye="x")])
    with job.running(role="worker"), job.running(role="reducer") as estimates:
        eventually(lambda: estimates.last("s", updates=40))
    assert totals(estimates) == pytest.approx({"rye": 190, "oat": 20})
