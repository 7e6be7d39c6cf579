"""Takes Debezium's change events apart, once a compiled parser has read them into columns."""

import base64
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sketchd.api.key_ids import SPAN_BITS, SPAN_MASK
from sketchd.config import Stream
from sketchd.decode.columns import MISSING, TEXT, Columns
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.debezium import EVENT_FIELDS, PLACEHOLDER
from sketchd.log.messages import KEY_SIZE, Messages, as_bytes
from sketchd.native import Bytes, Mask

_BASE64_PLACEHOLDER = as_bytes(base64.b64encode(PLACEHOLDER.encode()))


def event_paths(fields: Sequence[str]) -> tuple[str, ...]:
    """The event's own fields, and then the row's in `before` and in `after`."""
    return (
        *EVENT_FIELDS,
        *(f"{image}.{field}" for image in ("before", "after") for field in fields),
    )


def split_events(
    parsed: Parsed, messages: Messages, fields: Sequence[str], stream: Stream
) -> tuple[Parsed, Columns]:
    """The rows with their signs, and the `EVENT_FIELDS` of each message.

    Only plain creates, reads, updates and deletes are taken. The library reads the rest.
    """
    parsed = parsed.one_record_each()
    columns, own = parsed.columns, len(EVENT_FIELDS)
    before, after = slice(own, own + len(fields)), slice(own + len(fields), None)
    ops = operations(columns)
    is_update, is_delete = ops == ord("u"), ops == ord("d")
    adds = is_update | (ops == ord("c")) | (ops == ord("r"))
    subtracts = is_delete if stream.latest else is_delete | is_update

    is_present = columns.kinds != MISSING
    is_plain = (adds & is_present[after].any(axis=0) | is_delete) & bool(fields)
    # An event with no key is told from its repeat by its whole rows.
    is_plain &= messages.table[columns.owners, KEY_SIZE] > 0
    if not stream.latest:
        is_plain &= ~subtracts | is_present[before].all(axis=0)
    elif (is_text := columns.kinds[after] == TEXT).any():
        is_plain &= ~_has_base64_placeholder(columns, after, is_text)

    # Each event has two places, for its `before` and its `after`.
    places = np.flatnonzero(np.stack([subtracts & is_plain, adds & is_plain], axis=1))
    events, is_after = places >> 1, places & 1
    picked = events + is_after * (len(fields) * len(columns))
    starts = len(columns) * np.arange(len(fields))[:, None]
    kinds, cells = (part[own:].take(starts + picked) for part in (columns.kinds, columns.cells))
    signs = None if is_after.all() else 2.0 * is_after - 1
    rows = Columns(kinds, cells, columns.owners[events], columns.text, signs)
    headers = replace(columns, kinds=columns.kinds[:own], cells=columns.cells[:own])
    missed = parsed.missed.copy()
    missed[columns.owners[~is_plain]] = True
    return Parsed(rows, missed), headers if is_plain.all() else headers[is_plain]


def operations(events: Columns) -> Bytes:
    """The letter of each event's `op`, or 0."""
    is_letter = (events.kinds[0] == TEXT) & (events.cells[0] & SPAN_MASK == 1)
    if not is_letter.any():
        return np.zeros(len(events), np.uint8)
    letters: Bytes = events.text[is_letter * (events.cells[0] >> SPAN_BITS)] * is_letter
    return letters


def _has_base64_placeholder(columns: Columns, slots: slice, is_text: Mask) -> Mask:
    cells = columns.cells[slots]
    is_found = is_text & (cells & SPAN_MASK == len(_BASE64_PLACEHOLDER))
    if is_found.any():
        starts = cells[is_found, None] >> SPAN_BITS
        texts = columns.text[starts + np.arange(len(_BASE64_PLACEHOLDER))]
        is_found[is_found.copy()] = (texts == _BASE64_PLACEHOLDER).all(axis=1)
    found: Mask = is_found.any(axis=0)
    return found
