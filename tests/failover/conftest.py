import logging
from contextlib import closing
from threading import Thread

import pytest


@pytest.fixture
def s3(caplog, monkeypatch):
    from benchmarks.s3 import S3Server
    from sketchd.checkpoint import object_storage

    caplog.set_level(logging.ERROR, "kafka")
    caplog.set_level(logging.INFO, "sketchd")
    monkeypatch.setitem(object_storage._RETRIES, "max_retries", 0)
    with closing(S3Server()) as server:
        Thread(target=server.serve, daemon=True).start()
        yield server


@pytest.fixture
def bucket(s3):
    from sketchd.checkpoint.object_storage import ObjectStorage

    return ObjectStorage(s3.url(), s3.options)
