"""Turns parsed messages into dicts and lists, by a plan made once from their type."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from google.protobuf.descriptor import Descriptor, FieldDescriptor

from sketchd.decode.formats.protobuf import well_known
from sketchd.decode.formats.protobuf.wire import has_unknown_fields, is_repeated
from sketchd.errors import suggest

Convert = Callable[[Any], Any]


class _Step(NamedTuple):
    name: str
    attribute: str
    convert: Convert | None
    #: Whether the field can be told to be unset, and what it then holds; None leaves it out.
    has_presence: bool
    default: Any


class Converters:
    """Makes the functions that convert messages.

    Args:
        is_tabular: Whether values must fit the types of `arrow_schema`.
        keeps_bytes: A query has a type for bytes. Elsewhere they become text, to serve as keys.
    """

    def __init__(self, *, is_tabular: bool, keeps_bytes: bool) -> None:
        self._known = well_known.TABULAR_CONVERTERS if is_tabular else well_known.CONVERTERS
        self._keeps_bytes = keeps_bytes
        self._records: dict[str, Convert] = {}

    def message(self, descriptor: Descriptor, only: Collection[str] | None = None) -> Convert:
        """The converter for a type, or for `only` these of its fields."""
        name = descriptor.full_name
        if name in well_known.WRAPPERS:
            inner = self._single(descriptor.fields[0]) or _same
            return _checked(descriptor, lambda message: inner(message.f1))
        if name in self._known:
            return _checked(descriptor, self._known[name])
        if only is None and name in self._records:
            return self._records[name]
        steps: list[_Step] = []

        def record(message: Any) -> dict[str, Any]:
            content = {}
            for name, attribute, convert, has_presence, default in steps:
                if not has_presence or message.HasField(attribute):
                    value = getattr(message, attribute)
                    content[name] = convert(value) if convert else value
                elif default is not None:
                    content[name] = default
            return content

        if only is None:  # Cache it before converting its fields, since a type may hold itself.
            self._records[name] = _checked(descriptor, record)
        steps += [self._step(f) for f in descriptor.fields if only is None or f.name in only]
        return self._records[name] if only is None else record

    def _step(self, field: FieldDescriptor) -> _Step:
        attribute = f"f{field.number}"
        if is_repeated(field):
            return _Step(field.name, attribute, self._repeated(field), False, None)
        convert, default = self._single(field), None
        if field.has_default_value:
            default = field.default_value
            default = convert(default) if convert and not isinstance(default, str) else default
        return _Step(field.name, attribute, convert, field.has_presence, default)

    def _repeated(self, field: FieldDescriptor) -> Convert:
        if not is_map(field):
            item = self._single(field)
            return (lambda items: [item(each) for each in items]) if item else list
        entry = field.message_type
        value = self._single(entry.fields_by_number[2]) or _same
        pair = _checked(entry, lambda item: (_map_key(item.f1), value(item.f2)))
        return lambda items: dict(map(pair, items))

    def _single(self, field: FieldDescriptor) -> Convert | None:
        if field.message_type:
            return self.message(field.message_type)
        if field.enum_type:
            # Of two aliases, the first names the number.
            names = {value.number: value.name for value in reversed(field.enum_type.values)}
            return lambda number: names.get(number) or str(number)
        if field.type == field.TYPE_STRING:
            return well_known.text
        if field.type == field.TYPE_BYTES and not self._keeps_bytes:
            return lambda data: f"0x{data.hex()}"
        return None


def is_map(field: FieldDescriptor) -> bool:
    return bool(field.message_type and field.message_type.GetOptions().map_entry)


def check_path(descriptor: Descriptor, path: str) -> None:
    """Raises ValueError, with the nearest name, if no message of this type can have the field."""
    names = path.split(".")
    while names and descriptor.full_name not in well_known.JSON_LIKE:
        if descriptor.full_name in well_known.WRAPPERS:
            field = descriptor.fields[0]
        elif descriptor.full_name in well_known.CONVERTERS:
            break
        elif not (field := descriptor.fields_by_name.get(name := names.pop(0))):
            hint = suggest(name, descriptor.fields_by_name)
            raise ValueError(f"{descriptor.full_name} has no field {name!r}. {hint}")
        if is_map(field) or field.type == field.TYPE_STRING:
            return  # Keys, and JSON held in a string, are not in the schema.
        if is_repeated(field) and names and names[0].isdigit():
            del names[0]
        if not field.message_type:
            break
        descriptor = field.message_type
    else:
        return
    if names:
        whole = path.rsplit(".", len(names))[0]
        raise ValueError(f"{whole!r} is read as one value, so there is no field {path!r}")


def _checked(descriptor: Descriptor, convert: Convert) -> Convert:
    def checked(message: Any) -> Any:
        has_unknown_fields(message, descriptor)
        return convert(message)

    return checked


def _map_key(key: bytes | int) -> str:
    return well_known.text(key) if isinstance(key, bytes) else str(key).lower()


def _same(value: Any) -> Any:
    return value
