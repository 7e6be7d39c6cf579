import json

import msgpack
import pytest

from benchmarks.fuzz.decoding import Decoding

_ENCODERS = {"json": lambda message: json.dumps(message).encode(), "msgpack": msgpack.packb}


class Stream:
    """Decodes messages every way that a run or a replay might, and insists on one verdict.

    A message is bytes, None, or content to encode. A verdict is a reason, or a list of updates.
    """

    def __init__(self, format, stream="", sketch="", **options):
        self._encode = _ENCODERS.get(format)
        stream = f'format = "{format}"\n{stream}'
        self._ways = [Decoding(stream, sketch, compiled=c, **options) for c in (True, False)]

    def __call__(self, *messages, keys=None, headers=None, topic="t", show=("row", "col", "value")):
        values = [m if isinstance(m, bytes | None) else self._encode(m) for m in messages]
        keys = keys or [None] * len(values)
        headers = headers or [()] * len(values)
        compiled, library = self._ways
        verdicts = compiled.verdicts(values, keys, headers=headers, topic=topic)
        assert library.verdicts(values, keys, headers=headers, topic=topic) == verdicts
        self.stats = compiled.stats
        assert library.stats == self.stats
        for at, verdict in reversed(list(enumerate(verdicts))):
            alone = {"headers": [headers[at]], "topic": topic}
            assert compiled.verdicts([values[at]], [keys[at]], at, **alone) == [verdict]
        return [
            v if isinstance(v, str) else [tuple(update[name] for name in show) for update in v]
            for v in verdicts
        ]

    def updates(self, message, **options):
        (verdict,) = self(message, **options)
        assert isinstance(verdict, list), verdict
        return verdict

    def refusal(self, message, **options):
        (verdict,) = self(message, **options)
        assert isinstance(verdict, str), verdict
        return verdict


@pytest.fixture
def stream_of():
    return Stream


@pytest.fixture(params=_ENCODERS)
def stream(request):
    """Makes a stream in JSON, and then one in msgpack."""
    return lambda *tables, **options: Stream(request.param, *tables, **options)
