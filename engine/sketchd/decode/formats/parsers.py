"""Chooses the compiled parser for each format in which a stream's messages may come."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sketchd.config import Stream
from sketchd.config.streams import MESSAGE_VALUE, PRIMITIVE_FORMATS
from sketchd.decode.formats import envelopes
from sketchd.decode.formats.change_events import event_paths
from sketchd.decode.formats.compiled.frames import FramedParser, Parser
from sketchd.decode.formats.compiled.parsed import Parsed
from sketchd.decode.formats.compiled.parser import FORMATS, CompiledParser
from sketchd.decode.formats.library import indexes_the_value
from sketchd.decode.formats.loaders import Loaders
from sketchd.decode.formats.paths import inner_path
from sketchd.decode.formats.primitives import PrimitiveParser
from sketchd.decode.formats.wrapper_frames import PAYLOAD, WrapperFrames
from sketchd.decode.times import connect
from sketchd.log import Messages


def compiled_parsers(
    fields: Sequence[str], stream: Stream, loaders: Loaders, max_bytes: int
) -> dict[str, Parser]:
    """By format, those that can read these fields. Under `cdc` they read `event_paths`."""
    parsers: dict[str, Parser] = {}
    aliases = [(slot, inner_path(f)) for slot, f in enumerate(fields) if inner_path(f) != f]
    if set(fields) <= {MESSAGE_VALUE} and not stream.cdc:
        parsers |= {f: PrimitiveParser(f, bool(fields), max_bytes) for f in PRIMITIVE_FORMATS}
    # The compiled parsers cannot read one path into two slots (`a` and `@value.a`), nor take a
    # message that is a list as one record (`@value.0`).
    if any(stream.cdc or path in fields for _, path in aliases) or indexes_the_value(fields):
        return parsers
    paths = event_paths(fields) if stream.cdc else tuple(fields)
    unwraps = bool(stream.cdc) or envelopes.is_wrapped(fields)
    # A wrapper that is left on matters only if its schema may give the time another meaning.
    has_time = stream.time in fields and connect.applies(stream)
    wrapper = envelopes.WRAPPER if unwraps else ()
    for format in ["json"] if stream.cdc else FORMATS:
        slots = [*enumerate(paths), *aliases]
        if unwraps or not has_time or "schema" in map(inner_path, paths):
            parsers[format] = CompiledParser(
                format, slots, max_bytes, wrapper, is_envelope=bool(stream.cdc)
            )
        else:
            # A parser leaves a message to the library if a field that it reads holds an object.
            parser = CompiledParser(format, [*slots, (len(paths), "schema")], max_bytes)
            parsers[format] = partial(_without_last_slot, parser)
    framed = partial(FramedParser, width=len(paths), max_bytes=max_bytes)
    is_in_payload = unwraps or (has_time and all(path.startswith(PAYLOAD) for path in paths))
    if is_in_payload and not aliases and MESSAGE_VALUE not in fields:
        frames = WrapperFrames(paths, stream, parsers["json"], max_bytes, unwraps=unwraps)
        parsers["json"] = framed(frames, reads_headers=False)
    if stream.format in ("avro", "protobuf") and MESSAGE_VALUE not in fields:
        frame_of = partial(loaders.frame, stream.format, tuple(map(inner_path, paths)))
        parsers[stream.format] = framed(frame_of, reads_headers=True)
    return parsers


def _without_last_slot(parser: Parser, messages: Messages) -> Parsed:
    columns, missed = parser(messages)
    return Parsed(replace(columns, kinds=columns.kinds[:-1], cells=columns.cells[:-1]), missed)
