"""What a format implements: a function from one message's bytes to dicts and lists."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Origin(NamedTuple):
    """Where some bytes come from. A schema registry may need it to find their schema."""

    topic: str
    is_key: bool
    #: Gives the message's headers. Most formats never call it, so they are not parsed.
    headers: Callable[[], Sequence[tuple[str, bytes | None]]]


#: Returns a record, a block or a list of them. An exception refuses the message.
Loader = Callable[[bytes, Origin], Any]
