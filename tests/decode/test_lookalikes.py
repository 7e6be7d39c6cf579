import numpy as np
import pytest

from sketchd.api.keys import Keys
from sketchd.decode import lookalikes
from sketchd.decode.lookalikes import LookalikeKeys


def warning(*batches):
    found = LookalikeKeys()
    for batch in batches:
        found.observe(Keys.of(batch))
    return found.warning()


@pytest.mark.parametrize(
    ("first", "second", "shown"),
    [
        ("Ann", "ann", "'Ann' and 'ann'"),
        ("ann", "ann ", "'ann' and 'ann '"),
        ("ann", "ann\0", r"'ann' and 'ann\x00'"),
        ("ann", "\u200bann", r"'ann' and '\u200bann'"),
        ("7", " 7", "'7' and ' 7'"),
        ("a |b", "a|b", "'a |b' and 'a|b'"),
        ("a b", "a\N{NO-BREAK SPACE}b", r"'a b' and 'a\xa0b'"),
        ("Jos\xe9", "Jose\u0301", r"'Jos\xe9' and 'Jose\u0301'"),
    ],
)
def test_a_pair_is_found_across_batches_and_counted_once(first, second, shown):
    said = warning([first, "other", first], [second, first], [second])
    assert said.startswith("1 key differs")
    assert shown in said
    assert "lower(trim(nfc_normalize(" in said


def test_keys_that_really_differ_draw_no_warning():
    assert warning(["ann", "anne", "a nn", "042", "42", "Maße", "Masse"], [], np.arange(9)) is None


def test_only_the_first_keys_are_kept(monkeypatch):
    monkeypatch.setattr(lookalikes, "MAX_KEYS", 4)
    assert warning(["a", "A", "b"], ["B", "c", "C"]).startswith("at least 2 keys differ")
