"""A record's id, as 64 bits: from its fields, or for a tombstone from the message's key."""

from collections.abc import Mapping
from contextlib import suppress
from threading import Event

import numpy as np

from sketchd.api.key_ids import INTEGER, SPAN_BITS, SPAN_MASK, identify
from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY, PRIMITIVE_FORMATS, is_metadata
from sketchd.decode.columns import INT, MISSING, Columns
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.mapping import conversions
from sketchd.decode.metadata import MetadataReader
from sketchd.errors import ConfigError
from sketchd.hashing import hash64
from sketchd.log import Messages
from sketchd.log.messages import KEY_AT, KEY_SIZE
from sketchd.native import Ints, fallback, kernel


def id_column(columns: Columns, slots: Mapping[str, int], messages: Messages) -> Columns:
    """One field that holds each record's id. It is missing where a part is no valid key.

    A message key that is binary, or a structure, is known by its bytes, as it is to compaction.
    """
    ids, has_id = np.zeros(len(columns), np.int64), np.ones(len(columns), np.bool_)
    for field, slot in slots.items():
        keys, fits = conversions.keys(columns, slot)
        parts = np.ascontiguousarray(keys.ids)
        if field == MESSAGE_KEY and not fits.all():
            starts, sizes = messages.table[columns.owners][:, [KEY_AT, KEY_SIZE]].T
            is_raw = ~fits & ~columns.is_absent(slot) & (sizes > 0) & (sizes <= SPAN_MASK)
            parts, fits = parts.copy(), fits | is_raw
            identify(messages.data, np.where(is_raw, starts << SPAN_BITS | sizes, INTEGER), parts)
        ids, has_id = combine(ids, parts), has_id & fits
    kinds = np.where(has_id, INT, MISSING).astype(np.uint8)
    return Columns(kinds[None], ids[None], columns.owners, columns.text)


@fallback(lambda call: len(call.ids) // 2)
@kernel
def combine(ids: Ints, parts: Ints) -> Ints:
    """Hash one more part into each id. Snapshots depend on this function."""
    out = np.empty(len(ids), np.int64)
    for i in range(len(ids)):
        out[i] = np.int64(hash64(ids[i], parts[i]))
    return out


class KeyIds:
    """Reads ids from message keys. For the id field `id`, a key may be {"id": 7}, "7" or 7."""

    def __init__(self, stream: Stream, config: Config, stop: Event) -> None:
        fields = stream.id_fields
        inside = [f if is_metadata(f) else f"{MESSAGE_KEY}.{inner_path(f)}" for f in fields]
        ways = [(inside, stream)]
        if sum(not is_metadata(field) for field in fields) == 1:
            whole = [field if is_metadata(field) else MESSAGE_KEY for field in fields]
            as_json = stream.model_copy(update={"key_format": "json"})
            if stream.key_format in PRIMITIVE_FORMATS:
                ways = []
            ways += [(whole, as_json)] * (not stream.key_format) + [(whole, stream)]
        self._slots, self._readers = {field: slot for slot, field in enumerate(fields)}, []
        for names, settings in ways:
            with suppress(ConfigError):  # Such as Avro keys with no registry.
                self._readers.append(MetadataReader(names, settings, config, stop))

    def read(self, messages: Messages, indices: Ints) -> Columns:
        """An `id_column` for those of these messages whose key gives an id."""
        found = Columns.missing(1, indices[:0])
        for reader in self._readers:
            if len(left := np.setdiff1d(indices, found.owners, assume_unique=True)):
                parts, unread = reader.add(Columns.missing(0, left), messages)
                ids = id_column(parts.without(unread), self._slots, messages)
                found = found.merged(ids[ids.kinds[0] == INT])
        return found
