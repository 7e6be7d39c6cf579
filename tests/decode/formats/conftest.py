import json

import pytest


@pytest.fixture
def schema_file(tmp_path):
    def write(schema):
        (path := tmp_path / "schema.avsc").write_text(json.dumps(schema))
        return f"schema_file = '{path}'\n"

    return write
