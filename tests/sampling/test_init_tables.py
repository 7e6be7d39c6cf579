"""Messages that hold states, which `init` must not propose simply to add up."""

import pytest

from tests.sampling.conftest import totals
from tests.sampling.test_init_topic import as_json, init, run, send

ROWS = [(1, "tea", 5), (2, "jam", 2), (3, "tea", 4), (1, "tea", 7)]


def row(number, product, qty):
    return {"order_no": number, "product": product, "qty": qty}


def wrapped(payload):
    return as_json({"schema": {"type": "struct"}, "payload": payload})


def test_a_compacted_topic_is_read_as_a_table(job):
    pairs = [(b"a", 1), (b"a", 5), (b"gone", 50), (b"b", 9), (b"gone", None)]
    messages = [(key, total and as_json({"TOTAL": total})) for key, total in pairs]
    send(job, messages, configs={"cleanup.policy": "compact"})
    assert init(job).stream["latest"] == "@key"
    assert run(job) == {"a": 5, "b": 9}


@pytest.mark.parametrize("is_flattened", [False, True])
def test_debezium_follows_the_primary_key_of_the_message_key(job, is_flattened):
    def event(op, cells):
        if is_flattened:
            return row(*cells) | {"__deleted": str(op == "d").lower()}
        image = {"before" if op == "d" else "after": row(*cells)}
        return {"op": op, "before": None, "after": None, "source": {"table": "t"}, **image}

    changes = zip("cccud", [*ROWS, (3, "", 0)], strict=True)
    send(job, [(wrapped({"order_no": r[0]}), wrapped(event(op, r))) for op, r in changes])
    stream = init(job).stream
    assert (stream["latest"], "cdc" in stream) == (["order_no"], not is_flattened)
    assert run(job) == {"tea": 7, "jam": 2}


def test_change_events_in_a_file_follow_the_likeliest_id(init_file):
    events = [
        {"op": op, "before": None, "after": {"id": number, "product": product, "qty": qty}}
        for op, (number, product, qty) in zip("cccu", ROWS, strict=True)
    ]
    written = init_file(events)
    assert (written.stream["cdc"], written.stream["latest"]) == ("debezium", ["id"])
    assert totals(written.run()) == {"tea": 11, "jam": 2}
