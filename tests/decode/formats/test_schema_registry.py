import json
import uuid

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from sketchd.decode.formats.schema_registry import client
from sketchd.errors import Stopped
from tests.decode.formats.schemas import Impatient, avro, loader, origin, record, serving

# The same bytes under either schema, so only the right look-up gives the right names.
SALE, REFUND = record("Sale", sold="int"), record("Refund", refunded="int")
DATUM = avro(SALE, {"sold": 3})


@pytest.fixture
def registry():
    with serving() as server:
        server.add(1, SALE)
        yield server


@pytest.fixture
def load(tmp_path, registry):
    def make(table=registry.table, **options):
        return loader(tmp_path, 'format = "avro"', table, **options)

    return make


def prefixed(number, size=4):
    return b"\0" + number.to_bytes(size) + DATUM


@pytest.mark.parametrize("field", [MessageField.KEY, MessageField.VALUE])
def test_confluents_serializer_with_the_id_in_a_header(registry, load, field):
    conf = {
        "schema.id.serializer": header_schema_id_serializer,
        "subject.name.strategy.type": "TOPIC",
    }
    serialize = AvroSerializer(
        SchemaRegistryClient({"url": registry.url}), json.dumps(REFUND), conf=conf
    )
    headers, is_key = [], field == MessageField.KEY
    data = serialize({"refunded": 0}, SerializationContext("t", field, headers))
    read = load(is_key=is_key)
    assert data == b"\0" and read(data, origin(headers, is_key=is_key)) == {"refunded": 0}
    with pytest.raises(ValueError, match="no header names a schema"):
        read(data, origin(headers, is_key=not is_key))


def test_a_prefix_outlasts_headers_that_a_job_passed_on(registry, load):
    registry.add(2, REFUND)
    for stale in (b"\0\0\0\0\2", b"junk"):
        assert load()(prefixed(1), origin([("__value_schema_id", stale)])) == {"sold": 3}
    with pytest.raises(ValueError, match="header __value_schema_id holds no schema id"):
        load()(DATUM, origin([("__value_schema_id", b"junk")]))


def test_apicurios_ids_on_a_confluent_api(load):
    assert load()(prefixed(1, 8), origin()) == {"sold": 3}
    assert load()(DATUM, origin([("apicurio.value.globalId", (1).to_bytes(8))])) == {"sold": 3}


@pytest.mark.parametrize("api", ["ccompat/v7", "registry/v2", "registry/v3"])
def test_apicurios_global_ids_are_not_its_content_ids(registry, load, api):
    native = "/apis/registry/" + ("v3" if api.endswith("3") else "v2")
    reference = {"groupId": None, "artifactId": "sale", "version": "1", "name": "Sale"}
    version = f"{native}/groups/default/artifacts/sale/versions/1"
    registry.known |= {
        f"{native}/ids/globalIds/7": b'"Sale"',
        f"{native}/ids/globalIds/7/references": [reference],
        version + ("/content" if api.endswith("3") else ""): SALE,
        f"{native}/ids/globalIds/8": (404, {"error_code": 404, "name": "NotFoundException"}),
        f"{native}/ids/contentIds/7": REFUND,
        "/apis/ccompat/v7/schemas/ids/7": {"schema": json.dumps(REFUND)},
    }
    table = f'[schema_registry]\nurl = "{registry.url}/apis/{api}"\n'
    read, seven = load(table), (7).to_bytes(8)
    assert read(prefixed(7, 8), origin()) == {"sold": 3}
    assert read(prefixed(7), origin()) == {"refunded": 3}
    assert read(DATUM, origin([("apicurio.value.globalId", seven)])) == {"sold": 3}
    assert read(DATUM, origin([("apicurio.value.contentId", seven)])) == {"refunded": 3}
    assert load(table + 'apicurio_id = "contentId"')(prefixed(7, 8), origin()) == {"refunded": 3}
    assert load(table + 'apicurio_id = "globalId"')(prefixed(7), origin()) == {"sold": 3}
    with pytest.raises(ValueError, match="has no schema 8"):
        read(prefixed(8, 8), origin())


def test_the_subject_selects_a_context(registry, load):
    registry.known["/schemas/ids/1?subject=refunds-value"] = {"schema": json.dumps(REFUND)}
    registry.known["/schemas/ids/1?subject=mirror-value"] = 404, {"error_code": 40403}
    read = load()
    assert read(prefixed(1), origin(topic="refunds")) == {"refunded": 3}
    assert read(prefixed(1), origin(topic="sales")) == {"sold": 3}
    assert read(prefixed(1), origin(topic="mirror")) == {"sold": 3}

    references = [{"name": "Refund", "subject": "refund", "version": 2}]
    registry.known["/schemas/ids/1?subject=:.eu:t-key"] = {
        "schema": '"Refund"',
        "references": references,
    }
    registry.add("%3A.eu%3Arefund/versions/2", REFUND)
    read = load(registry.table + 'context = "eu"', is_key=True)
    assert read(prefixed(1), origin(is_key=True)) == {"refunded": 3}


def test_an_id_out_of_range_is_refused_without_asking(registry, load):
    negative = origin([("apicurio.value.globalId", b"\xff" * 8)])
    for message in [(prefixed(2**31), origin()), (prefixed(2**31, 8), origin()), (DATUM, negative)]:
        with pytest.raises(ValueError, match=r"schema id \d+ is out of range"):
            load()(*message)
    assert registry.asked == []


@pytest.mark.parametrize("status", [400, 403, 404])
def test_one_rejected_request_does_not_stall_the_engine(registry, load, status):
    guid, stop = uuid.UUID(int=5), Impatient()
    registry.known[f"/schemas/guids/{guid}"] = status, b"no such endpoint"
    with pytest.raises(ValueError, match=f"has no schema {guid}"):
        load(stop=stop)(b"\1" + guid.bytes + DATUM, origin())
    assert stop.pauses == []


def test_a_rejection_of_every_request_is_an_outage(registry, load):
    # The last 403 is followed by a probe that succeeds, and then by the schema.
    registry.faults, stop = [(403, {})] * 5, Impatient()
    assert load(stop=stop)(prefixed(1), origin()) == {"sold": 3}
    assert stop.pauses == [0.25, 0.5]


def test_misses_are_paced_bounded_and_forgotten(registry, load, monkeypatch):
    now, stop = [1000.0], Impatient()
    monkeypatch.setattr(client, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(client, "MISS_BURST", 4)
    monkeypatch.setattr(client, "MAX_MISSES", 6)
    read = load(stop=stop)

    def asks(*numbers):
        registry.asked.clear()
        for number in numbers:
            with pytest.raises(ValueError, match=f"has no schema {number}"):
                read(prefixed(number), origin())
        return len(set(registry.asked))

    assert asks(*range(10, 17)) == 7 and max(stop.pauses) == pytest.approx(0.03)
    assert asks(*range(11, 17)) == 0 and asks(10) == 1
    registry.add(16, REFUND)
    now[0] += client.MISS_SECONDS
    assert read(prefixed(16), origin()) == {"refunded": 3}

    stop.set()
    with pytest.raises(Stopped):
        asks(*range(20, 30))
