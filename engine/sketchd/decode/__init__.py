"""From raw messages to updates, in stages. `Decoder` runs them.

    Messages → Columns → with metadata → with defaults → Updates
          formats/ or sql/   metadata.py     defaults.py    mapping/

1. A format turns each message's value into `Columns`: the fields that the stream reads, typed.
   A compiled parser takes the messages of which it is certain, and the format's library takes
   the rest, so both must give the same cells. A stream with `sql` gets its query's columns.
2. `@key`, `@topic` and `@header.NAME` are added as further columns.
3. `defaults` fills the cells that are missing or null.
4. The `Mapper` applies `where`, and reads the columns as keys, values, groups and times.

No stage keeps state, so a message's updates depend only on its own bytes and the config.
"""

from sketchd.decode.decoder import Decoder
from sketchd.decode.updates import Updates

__all__ = ["Decoder", "Updates"]
