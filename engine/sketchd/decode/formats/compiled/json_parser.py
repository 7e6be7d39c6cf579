"""The compiled JSON parser. It accepts only what the library would read the same way."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS
from sketchd.decode.columns import ARRAY, BAD, ESCAPED, FALSE, MAP, NULL, OTHER, TEXT, TRUE
from sketchd.decode.formats.compiled.json_strings import QUOTE, read_string
from sketchd.decode.formats.compiled.trie import (
    CHILD,
    IGNORED,
    MAX_DEPTH,
    ROOT,
    Workspace,
    in_wrapper,
    is_padding,
    look_up,
    look_up_position,
    note_value,
    store,
)
from sketchd.decode.literals import peek, read_number
from sketchd.native import Bytes, byte, le32, le64, leaf, rarely
from sketchd.simd import WIDTH, first_set, non_digits, special_chars

COMMA, COLON = b",:"
OPEN_MAP, CLOSE_MAP, OPEN_LIST, CLOSE_LIST = b"{}[]"
_TRUE, _FALS, _NULL = (int.from_bytes(word, "little") for word in (b"true", b"fals", b"null"))
_NAN, _INFINITY = (int.from_bytes(word, "little") for word in (b"NaN", b"Infinity"))
_ENDS_A_NUMBER = np.array([char in b",}] \t\r\n" for char in range(256)])
_SPACES = sum(1 << space for space in b" \t\r\n")


@leaf
def next_token(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The next byte that is not a space (-1 at the end), and its position."""
    while at < end:
        char = byte(data, at)
        if char > 32 or not _SPACES >> char & 1:
            return char, at
        at += 1
    return -1, at


@leaf
def prefix_size(data: Bytes, at: int, end: int) -> int:
    """That of a schema registry's prefix, if there is one: a zero, and an id of 4 or 8 bytes."""
    if peek(data, at, end) != 0:
        return 0
    return 9 if at + 9 <= end and le32(data, at + 1) == 0 and byte(data, at + 5) == 0 else 5


@leaf
def skip_simple(data: Bytes, at: int, end: int) -> int:
    """Where plain text, a plain number or a word ends, or -1. The next 34 bytes must exist."""
    char = byte(data, at)
    if char == QUOTE:
        plain = first_set(special_chars(data, at + 1))
        at += 1 + plain
        while plain == WIDTH and at < end:
            plain = first_set(special_chars(data, at))
            at += plain
        return at + 1 if at < end and byte(data, at) == QUOTE else -1
    if char <= ord("9"):
        return _skip_number(data, at + (char == ord("-")))
    word = le32(data, at)  # A branch on true or false would often be mispredicted.
    is_false = (word == _FALS) & (byte(data, at + 4) == ord("e"))
    return at + 4 + is_false if is_false | (word == _TRUE) | (word == _NULL) else -1


@leaf
def short_text(data: Bytes, at: int) -> tuple[int, int, int]:
    """As `json_value`, but BAD unless it is plain text that ends in the next 34 bytes."""
    size = first_set(special_chars(data, at + 1))
    if rarely(byte(data, at) != QUOTE) or rarely(byte(data, at + 1 + size) != QUOTE):
        return BAD, 0, at
    return TEXT, at + 1 << SPAN_BITS | size, at + size + 2


@leaf
def skip_integer(data: Bytes, at: int) -> tuple[int, int]:
    """OTHER and the end of a whole number, if it ends in the next 33 bytes; or else BAD."""
    size = first_set(non_digits(data, at))
    if rarely(size == 0) or rarely(not _ENDS_A_NUMBER[np.uint64(byte(data, at + size))]):
        return BAD, at
    return BAD if rarely((size > 1) & (byte(data, at) == ord("0"))) else OTHER, at + size


@leaf
def _skip_number(data: Bytes, at: int) -> int:
    """Where a short number with no sign or exponent ends, or -1."""
    others = non_digits(data, at)
    size = first_set(others)
    if (size == 0) | (size > 1) & (byte(data, at) == ord("0")):
        return -1
    if byte(data, at + size) == ord("."):
        point, size = size, first_set(others & others - 1)
        if size == point + 1:
            return -1
    return -1 if (size == WIDTH) | (byte(data, at + size) | 0x20 == ord("e")) else at + size


@leaf
def _skip_non_finite(data: Bytes, at: int, end: int) -> int:
    """Where NaN, Infinity or -Infinity ends, or -1. They are not JSON, but Python writes them."""
    if at + 4 <= end and le32(data, at) & 0xFFFFFF == _NAN:
        return at + 3
    at += peek(data, at, end) == ord("-")
    return at + 8 if at + 8 <= end and le64(data, at) == _INFINITY else -1


@leaf
def json_value(data: Bytes, at: int, end: int, is_wanted: bool) -> tuple[int, int, int]:
    """The value that starts right here: its kind, its cell, and where the next token starts."""
    char = peek(data, at, end)
    if char == QUOTE:
        return read_string(data, at + 1, end)
    if not is_wanted and char in (ord("N"), ord("I"), ord("-")):
        after = _skip_non_finite(data, at, end)
        if after >= 0:
            return OTHER, 0, after
    if char <= ord("9"):
        return read_number(data, at, end)
    if char in (OPEN_MAP, OPEN_LIST):
        return MAP if char == OPEN_MAP else ARRAY, 0, at + 1
    word = le32(data, at) if at + 4 <= end else 0
    if word == _FALS and peek(data, at + 4, end) == ord("e"):
        return FALSE, 0, at + 5
    return TRUE if word == _TRUE else NULL if word == _NULL else BAD, 0, at + 4


@leaf
def _read_fields(data: Bytes, at: int, end: int, work: Workspace, record: int) -> int:
    """Read the object that starts after a brace into a record. Returns where it ends, or -1."""
    node, closer, depth, guess, count = ROOT, CLOSE_MAP, 0, 0, 0
    may_be_wrapper = True
    while True:
        char, at = next_token(data, at, end)
        if char == closer:
            if depth == 0:
                return -1 if may_be_wrapper and count > 1 else at + 1
            at, depth = at + 1, depth - 1
            node, closer, count = work.stack[depth, 0], work.stack[depth, 1], work.stack[depth, 2]
            continue
        if count:
            if char != COMMA:
                return -1
            char, at = next_token(data, at + 1, end)
        entry = -1
        if closer == CLOSE_MAP:
            if char != QUOTE:
                return -1
            kind, name, at = read_string(data, at + 1, end)
            char, at = next_token(data, at, end)
            if kind == BAD or char != COLON or (kind == ESCAPED and node != IGNORED):
                return -1
            if node != IGNORED:
                entry = look_up(work, node, data, name, guess)
            if in_wrapper(work, entry):
                entry = -1
            elif depth == 0:
                may_be_wrapper = False
            char, at = next_token(data, at + 1, end)
        elif node != IGNORED:
            entry = look_up_position(work, node, count)
        start, count = at, count + 1
        kind, cell, at = json_value(data, at, end, entry >= 0)
        if kind == BAD:
            return -1
        if entry >= 0:
            guess = entry + 1
            if not store(work, entry, record, kind, cell):
                return -1
        if kind < MAP:
            note_value(work, entry, start, at)
        elif depth == MAX_DEPTH:
            return -1
        else:
            work.stack[depth, 0], work.stack[depth, 1], work.stack[depth, 2] = node, closer, count
            depth, closer, count = depth + 1, CLOSE_MAP if kind == MAP else CLOSE_LIST, 0
            node = work.entries[entry, CHILD] if entry >= 0 else IGNORED


@leaf
def read_json(data: Bytes, at: int, end: int, work: Workspace, record: int) -> tuple[bool, int]:
    """Read objects, in a list or one after another. Returns success and the next free record."""
    at += prefix_size(data, at, end)
    char, at = next_token(data, at, end)
    is_list = char == OPEN_LIST
    if is_list:
        char, at = next_token(data, at + 1, end)
    while True:
        if char != OPEN_MAP or record == work.kinds.shape[1]:
            return False, record
        at = _read_fields(data, at + 1, end, work, record)
        record += 1
        if at < 0:
            return False, record
        char, at = next_token(data, at, end)
        if is_list:
            if char != COMMA:
                return char == CLOSE_LIST and is_padding(data, at + 1, end), record
            char, at = next_token(data, at + 1, end)
        elif char != OPEN_MAP:
            return is_padding(data, at, end), record
