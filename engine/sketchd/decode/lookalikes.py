"""Finds keys that a person would read as one, and that a sketch counts apart."""

import unicodedata

import numpy as np

from sketchd.api.key_ids import INTEGER
from sketchd.api.keys import Keys

#: Keys are compared until so many distinct ones, or so many characters of them, have been seen.
MAX_KEYS, MAX_CHARACTERS = 100_000, 8 * 2**20
_SHOWN = 60
#: Padding that `str.split` does not take for a space: NUL, zero-width spaces and a byte-order mark.
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u2060\ufeff"))


class LookalikeKeys:
    """Notes text keys that differ only by case, spaces or Unicode form.

    Use one for each set of keys, such as a stream's rows.

    >>> found = LookalikeKeys()
    >>> found.observe(Keys.of(["Ann", "Bob", "ann "]))
    >>> found.count, found.example
    (1, ('Ann', 'ann '))
    """

    def __init__(self) -> None:
        #: How many keys are another spelling of an earlier one, and the first such pair.
        self.count = 0
        self.example: tuple[str, str] | None = None
        self._seen: set[int] = set()
        self._spellings: dict[str, str] = {}
        self._characters = 0

    def observe(self, keys: Keys) -> None:
        if self._is_full or not len(keys) or keys.spans.max() == INTEGER:
            return
        distinct = keys.distinct[0][:MAX_KEYS]
        is_new = ~np.fromiter(map(self._seen.__contains__, distinct.ids.tolist()), np.bool_)
        new = distinct[is_new][: MAX_KEYS - len(self._seen)]
        self._seen.update(new.ids.tolist())
        for name in new.names():
            self._characters += len(name)
            if (first := self._spellings.setdefault(fold(name), name)) != name:
                self.count += 1
                self.example = self.example or (first, name)
            if self._characters >= MAX_CHARACTERS:
                break

    def warning(self) -> str | None:
        if self.example is None:
            return None
        # Escapes are the only way to show how two Unicode forms differ.
        are_one_form = len({unicodedata.normalize("NFC", key) for key in self.example}) == 2
        first, second = ((repr if are_one_form else ascii)(key[:_SHOWN]) for key in self.example)
        many = "1 key differs" if self.count == 1 else f"{self.count:,} keys differ"
        return (
            f"{'at least ' * self._is_full}{many} from another only by case, spaces or Unicode "
            f"form, such as {first} and {second}, which are counted apart. To count them as one, "
            "select lower(trim(nfc_normalize(FIELD))) in the stream's `sql`"
        )

    @property
    def _is_full(self) -> bool:
        return len(self._seen) >= MAX_KEYS or self._characters >= MAX_CHARACTERS


def fold(key: str) -> str:
    """What all spellings of a key share. A bar joins the parts of a key of several fields."""
    parts = unicodedata.normalize("NFKC", key).translate(_INVISIBLE).lower().split("|")
    return "|".join(" ".join(part.split()) for part in parts)
