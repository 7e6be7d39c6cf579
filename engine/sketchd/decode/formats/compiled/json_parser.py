"""The compiled JSON parser. It accepts only what the library would read the same way."""

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.decode.columns import ARRAY, BAD, FALSE, MAP, NULL, OTHER, TEXT, TRUE
from sketchd.decode.formats.compiled.trie import (
    CHILD,
    IGNORED,
    MAX_DEPTH,
    ROOT,
    Workspace,
    in_wrapper,
    is_padding,
    is_utf8,
    look_up,
    look_up_position,
    note_value,
    store,
)
from sketchd.decode.literals import peek, read_number, skip_natural
from sketchd.native import EACH_BYTE, HIGH_BITS, Bytes, byte, first_marked, le32, le64, leaf

U = np.uint64
QUOTE, BACKSLASH, COMMA, COLON = b'"\\,:'
OPEN_MAP, CLOSE_MAP, OPEN_LIST, CLOSE_LIST = b"{}[]"
_TRUE, _FALS, _NULL = (int.from_bytes(word, "little") for word in (b"true", b"fals", b"null"))
_NAN, _INFINITY = (int.from_bytes(word, "little") for word in (b"NaN", b"Infinity"))
_SIMPLE_ESCAPES = tuple(b'"\\/bfnrt')
_SPACES = sum(1 << space for space in b" \t\r\n")
#: A schema registry's prefix: a zero byte and a schema id.
PREFIX_SIZE = 5


@leaf
def _next(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The next byte that is not a space (-1 at the end), and its position."""
    while at < end:
        char = byte(data, at)
        if char > 32 or not _SPACES >> char & 1:
            return char, at
        at += 1
    return -1, at


@leaf
def _escape(data: Bytes, at: int, end: int) -> int:
    """Where the escape after a backslash ends, or -1. Surrogates are left to the library."""
    char = peek(data, at, end)
    if char in _SIMPLE_ESCAPES:
        return at + 1
    if char != ord("u") or at + 5 > end or byte(data, at + 1) | 0x20 == ord("d"):
        return -1
    for position in range(at + 1, at + 5):
        digit = byte(data, position)
        if not (ord("0") <= digit <= ord("9") or ord("a") <= digit | 0x20 <= ord("f")):
            return -1
    return at + 5


@leaf
def _plain_bytes(word: np.uint64) -> int:
    """How many of eight bytes come before a quote, a backslash, or one outside printable ASCII."""
    quotes = (word ^ U(QUOTE) * EACH_BYTE) - EACH_BYTE
    backslashes = (word ^ U(BACKSLASH) * EACH_BYTE) - EACH_BYTE
    special = (quotes | backslashes | word - U(0x20) * EACH_BYTE | word) & HIGH_BITS
    return first_marked(special)


@leaf
def _string(data: Bytes, start: int, end: int, is_wanted: bool) -> tuple[int, int, int]:
    """The string that starts after a quote. A wanted one must be free of escapes."""
    at, seen = start, 0
    while 0 <= at < end:
        if at + 8 <= len(data):
            plain = _plain_bytes(U(le64(data, at)))
            at += plain
            if plain == 8 or at >= end:
                continue
        char = byte(data, at)
        if char == QUOTE:
            span = start << SPAN_BITS | at - start
            is_valid = at - start <= SPAN_MASK and (seen < 0x80 or is_utf8(data, span))
            return TEXT if is_valid else BAD, span, at + 1
        if char < 0x20 or (char == BACKSLASH and is_wanted):
            break
        seen |= char
        at = _escape(data, at + 1, end) if char == BACKSLASH else at + 1
    return BAD, 0, end


@leaf
def skip_simple(data: Bytes, at: int, end: int) -> int:
    """Where plain text, a whole number or a word ends, or -1. The next 16 bytes must exist."""
    char = byte(data, at)
    if char == QUOTE:
        at, plain = at + 1, 8
        while plain == 8 and at + 8 <= len(data) and at < end:
            plain = _plain_bytes(U(le64(data, at)))
            at += plain
        return at + 1 if at < end and plain < 8 and byte(data, at) == QUOTE else -1
    if char <= ord("9"):
        return skip_natural(data, at)
    word = le32(data, at)  # A branch on true or false would often be mispredicted.
    is_false = (word == _FALS) & (byte(data, at + 4) == ord("e"))
    return at + 4 + is_false if is_false | (word == _TRUE) | (word == _NULL) else -1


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
        return _string(data, at + 1, end, is_wanted)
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
        char, at = _next(data, at, end)
        if char == closer:
            if depth == 0:
                return -1 if may_be_wrapper and count > 1 else at + 1
            at, depth = at + 1, depth - 1
            node, closer, count = work.stack[depth, 0], work.stack[depth, 1], work.stack[depth, 2]
            continue
        if count:
            if char != COMMA:
                return -1
            char, at = _next(data, at + 1, end)
        entry = -1
        if closer == CLOSE_MAP:
            if char != QUOTE:
                return -1
            kind, name, at = _string(data, at + 1, end, node != IGNORED)
            char, at = _next(data, at, end)
            if kind == BAD or char != COLON:
                return -1
            if node != IGNORED:
                entry = look_up(work, node, data, name, guess)
            if in_wrapper(work, entry):
                entry = -1
            elif depth == 0:
                may_be_wrapper = False
            char, at = _next(data, at + 1, end)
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
    if peek(data, at, end) == 0:
        at += PREFIX_SIZE
    char, at = _next(data, at, end)
    is_list = char == OPEN_LIST
    if is_list:
        char, at = _next(data, at + 1, end)
    while True:
        if char != OPEN_MAP or record == work.kinds.shape[1]:
            return False, record
        at = _read_fields(data, at + 1, end, work, record)
        record += 1
        if at < 0:
            return False, record
        char, at = _next(data, at, end)
        if is_list:
            if char != COMMA:
                return char == CLOSE_LIST and is_padding(data, at + 1, end), record
            char, at = _next(data, at + 1, end)
        elif char != OPEN_MAP:
            return is_padding(data, at, end), record
