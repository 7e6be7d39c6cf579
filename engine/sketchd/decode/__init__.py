"""From raw messages to updates.

    Messages ─ compiled parser ─┐
        └───── library decoder ─┴→ Items (the wanted fields, in columns) ─ mapping → Updates

The compiled parsers take the common shapes. Whatever they do not recognise, or cannot map,
goes to the library decoder, which has the last word.
"""

from sketchd.decode.decoder import Decoder
from sketchd.decode.updates import Updates

__all__ = ["Decoder", "Updates"]
