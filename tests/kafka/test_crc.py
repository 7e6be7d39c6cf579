import numpy as np
import pytest

from sketchd.kafka import crc
from sketchd.log.messages import as_bytes


@pytest.mark.parametrize("checksums", [crc.checksums, crc.by_library])
def test_the_standard_check_value(checksums):
    assert checksums(as_bytes(b"-123456789-"), np.array([1]), np.array([10])) == [0xE3069283]


def test_every_length_and_alignment_agrees_with_the_library():
    random = np.random.default_rng(0)
    sizes = np.concatenate([np.arange(200), random.integers(200, 70_000, 50)])
    data, starts = as_bytes(random.bytes(70_016)), random.integers(0, 16, len(sizes))
    ranges = data, starts, starts + sizes
    assert crc.checksums(*ranges).tolist() == crc.by_library(*ranges).tolist()
