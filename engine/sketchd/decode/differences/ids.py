"""A record's id, as 64 bits: from its fields, or for a tombstone from the message's key."""

from collections.abc import Sequence
from contextlib import suppress
from threading import Event

import numpy as np

from sketchd.config import Config, Stream
from sketchd.config.streams import MESSAGE_KEY, PRIMITIVE_FORMATS, is_metadata
from sketchd.decode.columns import INT, MISSING, Columns
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.mapping import conversions
from sketchd.decode.metadata import MetadataReader
from sketchd.errors import ConfigError
from sketchd.hashing import hash64
from sketchd.log import Messages
from sketchd.native import Ints, fallback, kernel


def id_column(columns: Columns, slots: Sequence[int]) -> Columns:
    """One field that holds each record's id. It is missing where a part is no valid key."""
    ids, has_id = np.zeros(len(columns), np.int64), np.ones(len(columns), np.bool_)
    for slot in slots:
        keys, fits = conversions.keys(columns, slot)
        ids, has_id = combine(ids, np.ascontiguousarray(keys.ids)), has_id & fits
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
        self._width, self._readers = len(fields), []
        for names, settings in ways:
            with suppress(ConfigError):  # Such as Avro keys with no registry.
                self._readers.append(MetadataReader(names, settings, config, stop))

    def read(self, messages: Messages, indices: Ints) -> Columns:
        """An `id_column` for those of these messages whose key gives an id."""
        found = Columns.missing(1, indices[:0])
        for reader in self._readers:
            if len(left := np.setdiff1d(indices, found.owners, assume_unique=True)):
                parts, unread = reader.add(Columns.missing(0, left), messages)
                ids = id_column(parts.without(unread), range(self._width))
                found = found.merged(ids[ids.kinds[0] == INT])
        return found
