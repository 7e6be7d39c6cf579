"""Key names in linear state.

Every update adds its amount, times ±1 for each bit of its key's name, to cells that the
key's line picks. A key that outweighs the others in those cells can be read back from the signs.
The bits are protected by a convolutional code (rate 1/2, constraint length 7), since plain bits
would need several times the cells to be read through the same noise.

The message is a 16-bit length, the key's bytes, and a zero byte that flushes the encoder, in
32-bit words. An integer is sent as little-endian bytes, with `_NUMBER` added to its length.
"""

import math
from typing import Any

import numpy as np

from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK
from sketchd.api.keys import MAX_KEY_BYTES, Keys
from sketchd.hashing import hash64
from sketchd.native import Bytes, Floats, Ints, kernel, leaf
from sketchd.toolkit.countsketch import CountSketch

U = np.uint64
WORD = 32
_NUMBER = MAX_KEY_BYTES + 1
#: Turns without a new name before giving up, and the share of an unproven name that is erased.
_PATIENCE, _TRUST = 8, 0.5
_GENERATORS = (0o171, 0o133)
_MEMORY = 6
_STATES = 1 << _MEMORY
#: The code bits, as ±1, for each content of the encoder's register.
_SYMBOLS = np.array(
    [[(-1.0) ** (register & g).bit_count() for register in range(2 * _STATES)] for g in _GENERATORS]
)


class NameSketch:
    """Reads and writes the names of a `CountSketch`'s lines, in a table that the caller keeps.

    Args:
        seed: Fixes the cells of each line.
        counts: The sketch whose lines and amounts are given to `write` and `decipher`.
    """

    def __init__(self, seed: int, counts: CountSketch) -> None:
        self.seed, self.counts = seed, counts

    @staticmethod
    def shape(cells: int) -> tuple[int, int, int]:
        """That of a table of about this many cells, and at least enough for the longest key."""
        words = max(cells // (2 * WORD), MAX_KEY_BYTES // 4 + 1)
        # With a prime count, no stride brings a key back to its own cells.
        while any(words % divisor == 0 for divisor in range(2, math.isqrt(words) + 1)):
            words += 1
        return 2, words, WORD

    def write(self, table: Floats, keys: Keys, lines: Ints, amounts: Floats) -> None:
        _write(table, self.seed, keys.ids, keys.spans, keys.text, lines, amounts)

    def decipher(self, table: Floats, lines: Ints, amounts: Floats, wanted: int) -> dict[int, Keys]:
        """The lines' keys by position, as far as they can be read. This uses up the table.

        A name counts only if it hashes to its line. Erasing it then uncovers the names beneath.
        Names that hide each other are pried apart by half erasing the best guess at each, in turns.
        """
        found: dict[int, Keys] = {}
        guesses: dict[int, Keys] = {}
        stalls = 0
        while stalls < _PATIENCE and not found.keys() >= set(range(min(wanted, len(lines)))):
            before = len(found)
            for i in (i for i in range(len(lines)) if i not in found):
                line, amount = lines[i : i + 1], amounts[i : i + 1]
                if i in guesses:
                    self.write(table, guesses.pop(i), line, _TRUST * amount)
                key = _guess(table, self.seed, line[0], amount[0])
                if key is None:
                    continue
                if self.counts.locate(key)[0] == line and _is_text(key):
                    found[i] = key
                    self.write(table, key, line, -amount)
                elif stalls:
                    guesses[i] = key
                    self.write(table, key, line, -_TRUST * amount)
            stalls += len(found) == before
        return found


def _guess(table: Floats, seed: int, line: int, amount: float) -> Keys | None:
    header = int.from_bytes(_read(table, seed, line, amount, 2 * WORD, False)[:2], "little")
    if header > _NUMBER + 8:
        return None
    length = header % _NUMBER
    name = _read(table, seed, line, amount, 8 * (length + 3), True)[2 : 2 + length]
    if header >= _NUMBER:
        return Keys.of([int.from_bytes(name.tobytes().ljust(8, b"\0"), "little", signed=True)])
    try:
        return Keys.of([name.tobytes().decode()])
    except UnicodeDecodeError:
        return Keys(np.zeros(1, np.int64), np.array([length]), name)


def _is_text(key: Keys) -> bool:
    return key.text.tobytes().decode(errors="replace").encode() == key.text.tobytes()


@leaf
def _place(table: Floats, key_seed: np.uint64, stream: int) -> tuple[Any, Any]:
    """Where the first word of a code stream goes, and the stride to the next."""
    bits, words = hash64(key_seed, stream), U(table.shape[1])
    first = ((bits >> U(32)) * words) >> U(32)
    stride = ((bits & U(0xFFFFFFFF)) * (words - U(1))) >> U(32)
    return np.int64(first), np.int64(stride) + 1


@leaf
def _mask(key_seed: np.uint64, stream: int, word: int) -> np.uint64:
    """Bits that make one name look random to another, however alike they are."""
    return hash64(key_seed, word + 2) >> U(WORD * stream)


@leaf
def _convolve(window: int, generator: int) -> np.uint64:
    code = 0
    for tap in range(_MEMORY + 1):
        code ^= (window >> tap) * (generator >> tap & 1)
    return U(code)


@leaf
def _add_signs(cells: Floats, code: np.uint64, amount: float) -> None:
    for j in range(len(cells)):
        cells[j] += -amount if code >> U(j) & U(1) else amount


@kernel
def _write(
    table: Floats, seed: int, ids: Ints, spans: Ints, text: Bytes, lines: Ints, amounts: Floats
) -> None:
    message = np.zeros(MAX_KEY_BYTES + 12, np.uint8)
    words = message.view(np.uint32)
    for i in range(len(ids)):
        length = 0
        if spans[i] == INTEGER:
            while length < 8 and ids[i] >> 8 * length:
                message[2 + length] = ids[i] >> 8 * length & 0xFF
                length += 1
            header = _NUMBER + length
        else:
            header = length = min(spans[i] & SPAN_MASK, MAX_KEY_BYTES)
            for j in range(length):
                message[2 + j] = text[(spans[i] >> SPAN_BITS) + j]
        message[0], message[1] = header & 0xFF, header >> 8
        for j in range(6):
            message[2 + length + j] = 0

        key_seed, amount = hash64(seed, lines[i]), amounts[i]
        for stream in range(2):
            (at, stride), window = _place(table, key_seed, stream), 0
            for word in range(max(2, (length + 6) // 4)):
                window = int(words[word]) << _MEMORY | window >> WORD
                code = _convolve(window, _GENERATORS[stream]) ^ _mask(key_seed, stream, word)
                _add_signs(table[stream, at], code, amount)
                at += stride - (table.shape[1] if at + stride >= table.shape[1] else 0)


@kernel
def _read(table: Floats, seed: int, line: int, amount: float, count: int, flushed: bool) -> Bytes:
    """The likeliest first `count` bits of a line's message, by Viterbi's algorithm."""
    key_seed, evidence = hash64(seed, line), np.empty((2, count + WORD))
    for stream in range(2):
        first, stride = _place(table, key_seed, stream)
        for word in range((count + WORD - 1) // WORD):
            cells = table[stream, (first + word * stride) % table.shape[1]]
            # A word that other keys have disturbed counts for less.
            noise, mask = 0.1, _mask(key_seed, stream, word)
            for j in range(WORD):
                noise += (abs(cells[j] / amount) - 1) ** 2
            for j in range(WORD):
                vote = cells[j] / amount / noise
                evidence[stream, WORD * word + j] = -vote if mask >> U(j) & U(1) else vote

    scores, ahead = np.full(_STATES, -np.inf), np.empty(_STATES)
    scores[0], choices = 0.0, np.empty((count, _STATES), np.bool_)
    for t in range(count):
        for state in range(_STATES):
            even, odd = scores[2 * state % _STATES], scores[(2 * state + 1) % _STATES]
            for stream in range(2):
                even += _SYMBOLS[stream, 2 * state] * evidence[stream, t]
                odd += _SYMBOLS[stream, 2 * state + 1] * evidence[stream, t]
            choices[t, state], ahead[state] = odd > even, max(even, odd)
        scores, ahead = ahead, scores

    message, state = np.zeros(count // 8, np.uint8), 0 if flushed else int(np.argmax(scores))
    for t in range(count - 1, -1, -1):
        message[t // 8] |= state >> (_MEMORY - 1) << t % 8
        state = (2 * state + choices[t, state]) % _STATES
    return message
