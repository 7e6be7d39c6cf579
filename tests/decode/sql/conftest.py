import json

import pytest

FIELDS = {
    "id": "VARCHAR",
    "n": "BIGINT",
    "items": "STRUCT(sku VARCHAR, qty DOUBLE)[]",
    "words": "MAP(VARCHAR, DOUBLE)",
}


@pytest.fixture
def query(stream_of):
    """Makes a stream whose query gives the key `k` and the value `v`, and shows just those."""

    def make(sql, fields=FIELDS, more="", sketch="", format="json", keyed='key = "k"\nvalue = "v"'):
        declared = "".join(f"fields.'{n}' = {json.dumps(type)}\n" for n, type in fields.items())
        stream = stream_of(format, f"{declared}sql = {json.dumps(sql)}\n{keyed}\n{more}", sketch)
        return lambda *messages, **options: stream(
            *messages, **{"show": ("row", "value"), **options}
        )

    return make
